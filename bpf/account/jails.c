//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Cgroups that come and go, and processes that move between them. */

SEC("tp_btf/cgroup_attach_task")
int BPF_PROG(on_move, struct cgroup *cgroup, const char *path, struct task_struct *task)
{
	task = UNTRUSTED(task);
	struct settings *config = single(&settings);
	__u32 hierarchy = cgroup->root->hierarchy_id;

	if (!config || task->flags & PF_KTHREAD || (hierarchy && hierarchy != config->jail_hierarchy))
		return 0;
	/* What is left to charge of one that is exiting goes to its old owner. */
	if (task->flags & PF_EXITING && birth_of(task))
		return 0;
	struct process *process = record_of(task);

	if (process && !(task->flags & PF_EXITING)) {
		change_owner(process, task);
		if (announces_threads && task->signal->live.counter > 1)
			announce(EVENT_THREADS, 0);
		return 0;
	}
	/* Only a pass finds the other threads. */
	if (process || (!(task->flags & PF_EXITING) && adopt(task) && task->signal->live.counter > 1))
		announce(EVENT_STALE, 0);
	return 0;
}

static __always_inline bool is_jail(struct cgroup *cgroup, struct settings *config)
{
	return cgroup->root->hierarchy_id == config->jail_hierarchy && !is_pause_leaf(cgroup);
}

SEC("tp_btf/cgroup_mkdir")
int BPF_PROG(on_mkdir, struct cgroup *cgroup)
{
	struct settings *config = single(&settings);

	if (config && config->has_jails && is_jail(cgroup, config))
		announce(EVENT_CGROUP, 0);
	return 0;
}

SEC("tp_btf/cgroup_rmdir")
int BPF_PROG(on_rmdir, struct cgroup *cgroup)
{
	struct subject jail = {JAIL, cgroup->kn->id};
	struct settings *config = single(&settings);

	if (!config || !is_jail(cgroup, config))
		return 0;
	if (!bpf_map_delete_elem(&accounts, &jail))
		__sync_fetch_and_add(&jail_count, -1);
	if (bpf_map_lookup_elem(&named_jails, &jail.id))
		announce(EVENT_CGROUP, 0);
	return 0;
}
