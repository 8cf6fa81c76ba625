//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* One pass over every task: it adopts those that no hook saw, brings every total up to date, and
 * writes a struct sample for each process. */

static __always_inline void note_daemon(struct task_struct *task)
{
	struct inode *program = task->mm->exe_file->f_inode;
	struct status *state = single(&status);

	if (state) {
		state->daemon_inode = program->i_ino;
		state->daemon_device = program->i_sb->s_dev;
	}
}

/* It follows unruled, once a pass has measured what a new rule is on. */
__u32 were_unruled;

static __always_inline void measure_process(struct process *process, struct task_struct *task)
{
	struct identity *identity = &process->sample.identity;
	struct mm_struct *mm;

	identify(process, task);
	/* The kernel may have skipped on_exec. */
	if (task->self_exec_id != task->parent_exec_id)
		process->borrows_memory = false;
	/* It can begin to exit at any moment, and drop these. */
	struct nsproxy *namespaces = READ_ONCE(task->nsproxy);

	if (namespaces) {
		identity->ipc_namespace = namespaces->ipc_ns->ns.inum;
		identity->mount_namespace = namespaces->mnt_ns->ns.inum;
	}
	follow(process, task);
	measure_age(process, WATCH);
	/* A request comes before its mapping exists. Undoing it would free the room for another process,
	 * and make one crossing two. */
	if ((mm = READ_ONCE(task->mm)))
		measure_mappings(
		    process, mm,
		    bpf_ktime_get_boot_ns() - process->claimed_ns > SECOND ? ~0 : READ_ONCE(were_unruled),
		    WATCH);
	measure_pages(process, task, WATCH);
	measure_files_at_rest(process, task);
}

/* A rule that is removed and added again must fire again. */
__noinline int drop_dead_latches(__u64 key)
{
	struct process *process = process_at(key);

	for (int i = 0; process && i < MAX_LATCHES; i++)
		if (process->latched[i] && !LOOK_UP_GROWING(rules, &process->latched[i]))
			process->latched[i] = 0;
	return 0;
}

static __always_inline void review(__u64 key)
{
	for (__u64 resource = 0; resource < PCPU; resource++)
		if (BIT(resource) & (HELD_RESOURCES | BIT(CPUTIME)) && is_ruled(resource))
			change_process(key, resource, 0, WATCH | REVIEW);
}

/* Without a hook on credentials, the owner on record may be out of date. */
static __always_inline bool is_beyond_rules(struct process *process, struct task_struct *task)
{
	return process->sample.owner.uid == user_of(task->group_leader) &&
	       !coverage_of_process(process->sample.identity.key);
}

/* Looked up each time, since the pass has no stack to spare on Linux 6.1. */
static __always_inline bool is_reviewing(void)
{
	struct settings *config = single(&settings);

	return config && config->review;
}

/* One more than the uid whose processes alone a pass is for, or 0. */
__u64 only_user;

SEC("iter/task")
int pass(struct bpf_iter__task *ctx)
{
	struct settings *config = single(&settings);
	struct task_struct *task = ctx->task;
	struct process *process;
	struct thread *thread;

	/* The last call has no task. */
	if (!task || !config)
		return empty_batches();
	task = UNTRUSTED(task);
	/* A task that still has its pid is not freed before this program ends, so on_free will undo
	 * whatever is done here. */
	if (task->flags & PF_KTHREAD || !task->thread_pid)
		return 0;
	if (only_user && user_of(task->group_leader) + 1ULL != only_user)
		return 0;
	/* A new one belongs to on_new_task, until that has noted its birth. */
	if (task->__state == TASK_NEW && !has_birth(address_of(task), task->tgid))
		return 0;
	if (task->tgid == config->daemon_pid && task == task->group_leader)
		note_daemon(task);
	/* This finds one that is older than the programs. */
	if (!has_containers)
		container_level(address_of(task), 0);
	bool counts = config->sees_reaping || !(task->flags & PF_EXITING);

	if (!(thread = thread_at(address_of(task))) && counts && record_of(task))
		thread = thread_at(address_of(task));
	if (!thread && counts) {
		/* With a scope, it may have come from outside. */
		bool unchecked = !config->scope && is_unheard_of(address_of(task), address_of(task->signal));

		if ((thread = adopt(task)) && unchecked)
			check_fork_late(address_of(task->signal));
	}
	if (!(process = process_at(address_of(task->signal))))
		return 0;
	if (is_reviewing()) {
		drop_dead_latches(process->sample.identity.key);
		if (is_beyond_rules(process, task))
			return 0;
	}
	/* The kernel may have skipped on_exit. */
	if (!task->signal->live.counter)
		release_sizes(process);
	if (!(task->flags & PF_EXITING) &&
	    (task == task->group_leader || task->group_leader->flags & PF_EXITING))
		measure_process(process, task);
	if (thread)
		settle(thread, task, WATCH);
	if (task != task->group_leader || !process->sample.owner.jails[0])
		return 0;
	if (is_reviewing())
		review(process->sample.identity.key);
	if (bpf_ktime_get_boot_ns() < confirmations_until_ns) {
		change_process(process->sample.identity.key, MEMORYUSE, 0, WATCH);
		change_process(process->sample.identity.key, SWAPUSE, 0, WATCH);
	}
	bpf_seq_write(ctx->meta->seq, &process->sample, sizeof(process->sample));
	return 0;
}
