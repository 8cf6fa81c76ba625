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

/* Takes the last eight bytes of a name. */
static __always_inline bool ends_with(const char *tail, const char *suffix)
{
	int length = __builtin_strlen(suffix);

#pragma unroll
	for (int i = 0; i < length; i++)
		if (tail[8 - length + i] != suffix[i])
			return false;
	return true;
}

__noinline int is_unit_name(__u64 end_address)
{
	char tail[8] = {};

	bpf_probe_read_kernel(tail, sizeof(tail), (void *)end_address - sizeof(tail));
	return ends_with(tail, ".service") || ends_with(tail, ".scope") || ends_with(tail, ".slice") ||
	       ends_with(tail, ".socket") || ends_with(tail, ".mount") || ends_with(tail, ".swap");
}

static __always_inline __u32 find_name(struct jail_name *name, __u8 space)
{
	name->space = space;
	__u32 *id = bpf_map_lookup_elem(&jail_names, name);

	return id ? *id : 0;
}

/* Mirrors Tree.matches of accounting/plan, but for containers. This runs with interrupts off, so it is
 * never skipped. */
static __always_inline void note_new_jail(struct cgroup *cgroup, const char *path)
{
	struct jail_name name = {.bits = 8 * (sizeof(name) - sizeof(name.bits))};
	const char *last_part = PEEK(cgroup, kn, name);
	struct new_jail new = {};
	__u32 id = cgroup->kn->id;

	bpf_probe_read_kernel_str(name.text, sizeof(name.text), (void *)address_of(path) + 1);
	new.names[0] = find_name(&name, cgroup->level);
	long size = bpf_probe_read_kernel_str(name.text, sizeof(name.text), last_part);

	if (is_unit_name((__u64)last_part + size - 1))
		new.names[1] = find_name(&name, UNIT_NAMES);
	else if (cgroup->level == 1)
		new.names[1] = find_name(&name, TOP_LEVEL_NAMES);
	if (new.names[0] | new.names[1])
		bpf_map_update_elem(&new_jails, &id, &new, BPF_ANY);
}

/* The latest, from which the daemon keeps its tree. The kernel's cgroup_mutex guards both. */
#define JAIL_CHANGES 256
#define JAIL_REMOVED BIT(63)
__u64 jail_change_count, jail_changes[JAIL_CHANGES];

static __always_inline void note_jail_change(__u64 change)
{
	jail_changes[jail_change_count % JAIL_CHANGES] = change;
	__sync_fetch_and_add(&jail_change_count, 1);
}

SEC("tp_btf/cgroup_mkdir")
int BPF_PROG(on_mkdir, struct cgroup *cgroup, const char *path)
{
	struct settings *config = single(&settings);

	if (!config || !is_jail(cgroup, config))
		return 0;
	container_level(0, address_of(cgroup));
	note_jail_change(cgroup->kn->id);
	if (!config->has_jails)
		return 0;
	if (cgroup->level < MAX_DEPTH)
		note_new_jail(cgroup, path);
	announce(EVENT_CGROUP, 0);
	return 0;
}

SEC("tp_btf/cgroup_rmdir")
int BPF_PROG(on_rmdir, struct cgroup *cgroup, const char *path)
{
	struct subject jail = {JAIL, cgroup->kn->id};
	struct settings *config = single(&settings);

	if (!config || !is_jail(cgroup, config))
		return 0;
	note_jail_change(cgroup->kn->id | JAIL_REMOVED);
	if (!bpf_map_delete_elem(&accounts, &jail)) {
		struct jail_path gone = {};

		__sync_fetch_and_add(&jail_count, -1);
		bpf_probe_read_kernel_str(gone.text, sizeof(gone.text), (void *)address_of(path));
		bpf_map_update_elem(&gone_jails, &jail.id, &gone, BPF_ANY);
	}
	bpf_map_delete_elem(&new_jails, &jail.id);
	if (bpf_map_lookup_elem(&named_jails, &jail.id))
		announce(EVENT_CGROUP, 0);
	return 0;
}

/* What images end by: SIGINT, SIGQUIT, SIGTERM, SIGWINCH, SIGPWR, and systemd's SIGRTMIN+3. */
#define STOP_SIGNALS (BIT(2) | BIT(3) | BIT(15) | BIT(28) | BIT(30) | BIT(37))
#define SI_CODE_OFFSET 8

/* Takes only a kill(), whose code is 0, by the host's root and not by the daemon. The kernel's own signals
 * can have 0 or 1 for their details. */
SEC("tp_btf/signal_generate")
int BPF_PROG(on_signal, int signal, void *details, struct task_struct *task)
{
	if (!has_containers || !(STOP_SIGNALS >> (signal & 63) & 1) || address_of(details) <= 1 ||
	    (__u32)peek_word((void *)address_of(details) + SI_CODE_OFFSET) || is_in_pass())
		return 0;
	__u32 sender = user_of(current_task());

	if (sender && (!IS_ROOT(sender) || container_level(bpf_get_current_task(), 0) != SPARED))
		return 0;
	__u64 cgroup = (__u64)jail_of(address_of(task));
	__u32 level = container_level(0, cgroup);

	if (level && level != SPARED)
		announce(EVENT_STOP, ancestor_id(cgroup, level));
	return 0;
}
