//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* The birth of processes and threads, and their changes of program and user. Every hook can run
 * twice for one event, as it does while one daemon takes over from another, and count it once. */

/* Forks in this time after a change of owner may have copied rlimits that no longer fit. */
#define STALE_RLIMITS_NS SECOND

__noinline int is_in_scope(__u64 task_address)
{
	struct settings *config = single(&settings);

	return config && scope_holds(config, PEEK((struct task_struct *)task_address, cgroups, dfl_cgrp));
}

/* Asks the daemon to check a process's rlimits, if it has been given some or a rule gives it some. */
static __always_inline void ask_for_rlimits(struct process *process)
{
	struct process_id id = id_of(process);
	struct process_limits *inherited = bpf_map_lookup_elem(&heritage, &id);
	struct event *event;

	if (!inherited || !inherited->saved) {
		change_process(process->sample.identity.key, RLIMITS, 0, WATCH);
	} else if ((event = reserve_event(EVENT_SETRLIMIT, process->sample.owner.uid))) {
		event->identity = process->sample.identity;
		bpf_ringbuf_submit(event, 0);
	}
}

/* Follows a process to its present user and cgroup. Its first thread decides, while that lives. */
static __always_inline void follow(struct process *process, struct task_struct *task)
{
	struct task_struct *leader = task->group_leader;

	if (!(leader->flags & PF_EXITING))
		task = leader;
	if (task->flags & PF_EXITING || !rebind(process, task))
		return;
	process->reported_stale = false;
	if (is_ruled(RLIMITS)) {
		process->unshaped_until_ns = bpf_ktime_get_boot_ns() + STALE_RLIMITS_NS;
		ask_for_rlimits(process);
	}
}

/* From RLIMIT_DATA to RLIMIT_AS. */
#define FIRST_RLIMIT 2
#define LAST_RLIMIT 9

/* Reports whether a new child has copied rlimits that the daemon gave its parent, who has no right to raise
 * them. */
__noinline int has_copied_settled_rlimits(__u64 child_address)
{
	struct task_struct *task = (void *)bpf_get_current_task();
	struct signal_struct *own = PEEK(task, signal),
	                     *copy = PEEK((struct task_struct *)child_address, signal);
	struct process *parent = process_at((__u64)own);
	__u32 pid = PEEK(task, tgid);
	__u64 *set = bpf_map_lookup_elem(&rlimits_set, &pid);

	if (!parent || !set || *set != parent->unshaped_until_ns || !parent->sample.identity.euid)
		return false;
#pragma nounroll
	for (int i = FIRST_RLIMIT; i <= LAST_RLIMIT; i++) {
		__u64 offset = bpf_core_field_offset(own->rlim) + i * sizeof(struct rlimit) +
		               offsetof(struct rlimit, rlim_max);

		if (peek_word((void *)own + offset) != peek_word((void *)copy + offset))
			return false;
	}
	return true;
}

/* Passes on what the daemon gave the current process. */
static __always_inline void pass_on_limits(struct task_struct *child)
{
	struct task_struct *parent = current_task();
	struct process_id id = id_of_task(parent);
	struct process_limits *inherited = bpf_map_lookup_elem(&heritage, &id);

	id = id_of_task(child);
	if (inherited && bpf_map_update_elem(&heritage, &id, inherited, BPF_ANY))
		count_failure(heritage_full);
}

/* For a process that has no reservation: if deny_fork was skipped, it is checked now. */
static __always_inline bool check_fork_late(__u64 key)
{
	struct process *child = process_at(key);
	__u64 since = forks_checked_since_ns;

	if (!child || !since || child->sample.identity.start_ns < since)
		return false;
	return change_process(key, MAXPROC, 0, LATE) || change_process(key, NTHR, 0, LATE);
}

/* What was reserved becomes the child's, so that no total dips or doubles in between.
 * Reports whether there was one. */
__noinline int use_fork_reservation(__u64 key, __u64 task_address)
{
	struct object *reservation = bpf_map_lookup_elem(&fork_reservations, &task_address);
	struct process *process = process_at(key);

	if (!process)
		return false;
	if (!reservation) {
		process->sample.usage.maxproc = process->sample.usage.nthr = 1;
		return false;
	}
	process->sample.owner = reservation->owner;
	process->sample.usage = reservation->usage;
	bpf_map_delete_elem(&fork_reservations, &task_address);
	return true;
}

/* If the map is full the reservation stays, and counts the child until it is gone. */
static __always_inline void start_process(struct task_struct *task, __u64 flags)
{
	__u64 key = address_of(task->signal);
	struct process *child;

	if (!is_in_scope(address_of(task)) || note_birth(task, flags) || !(child = create_process(task)))
		return;
	struct process *parent = process_at(current_process());

	child->borrows_memory = flags & CLONE_VM;
	identify(child, task);
	bool checked = use_fork_reservation(key, address_of(task));

	create_thread(address_of(task), key);
	pass_on_limits(task);
	if (parent && parent->unshaped_until_ns && !has_copied_settled_rlimits(address_of(task)))
		child->unshaped_until_ns = parent->unshaped_until_ns;
	rebind(child, task);
	if (!checked && parent && parent->sample.owner.jails[0] && forks_checked_since_ns &&
	    coverage_of_process(current_process()) & FORK_RESOURCES)
		check_fork_late(key);
	__u32 watched = watched_resources(key);

	if (watched & BIT(MAXPROC))
		change_process(key, MAXPROC, 0, WATCH);
	if (watched & BIT(NTHR))
		change_process(key, NTHR, 0, WATCH);
	measure_sizes(child, task, watched, WATCH);
	if (is_ruled(RLIMITS) &&
	    (!parent || !same_owner(&parent->sample.owner, &child->sample.owner) ||
	     parent->sample.usage.memorylocked || bpf_ktime_get_boot_ns() < child->unshaped_until_ns))
		ask_for_rlimits(child);
}

/* Unlike sched_process_fork, this also sees the threads that io_uring starts. */
SEC("tp_btf/task_newtask")
int BPF_PROG(on_new_task, struct task_struct *task, __u64 flags)
{
	task = UNTRUSTED(task);
	__u64 key = address_of(task->signal);

	if (task->flags & PF_KTHREAD)
		return 0;
	if (!(flags & CLONE_THREAD)) {
		start_process(task, flags);
		return 0;
	}
	record_of(task);
	change_process(key, NTHR, !create_thread(address_of(task), key), WATCH);
	announce_threads(key);
	return 0;
}

/* The kernel can skip on_new_task, but not this, which runs under the scheduler's lock. A pass
 * takes such a child on; only now is it certain whose process rules it gets. */
SEC("tp_btf/sched_wakeup_new")
int BPF_PROG(on_first_wakeup, struct task_struct *task)
{
	task = UNTRUSTED(task);
	if (task->pid == task->tgid && !birth_of(task) && !process_at(address_of(task->signal)) &&
	    is_in_scope(address_of(task)) && has_room_for_task(user_of(task), MAXPROC))
		pass_on_limits(task);
	return 0;
}

/* If its fork reserved the unit, that changes hands: counted twice for an instant, it could cost
 * another fork the last one. */
__noinline int count_adopted(__u64 key, __u64 task_address, enum resource resource, __u32 how)
{
	struct object *reservation = bpf_map_lookup_elem(&fork_reservations, &task_address);
	struct charge charge = {.resource = resource};

	if (!book(&charge, HOLDER_PROCESS, key, 1, how) || !charge.delta)
		return 0;
	if (reservation) {
		__s64 *reserved =
		    resource == MAXPROC ? &reservation->usage.maxproc : &reservation->usage.nthr;

		bpf_spin_lock(&reservation->lock);
		if (same_owner(&reservation->owner, &charge.owner) &&
		    reservation->owner.uncounted == charge.owner.uncounted) {
			charge.delta -= *reserved;
			*reserved = 0;
		}
		bpf_spin_unlock(&reservation->lock);
	}
	return spread(&charge, resource, charge.delta, ADD);
}

/* Takes on a thread whose birth no hook saw. Its past I/O is no part of any present rate. */
static __always_inline struct thread *adopt(struct task_struct *task)
{
	__u64 key = address_of(task->signal);
	struct holder_key reservation = {.kind = HOLDER_FORK_TICKET, .id = address_of(task)};
	struct process *process = process_at(key);
	struct thread *thread;

	if (!process && is_in_scope(address_of(task)) && (process = create_process(task))) {
		process->borrows_memory = task->vfork_done;
		identify(process, task);
		rebind(process, task);
		count_adopted(key, address_of(task), MAXPROC, SET);
		change_process(key, CPUTIME, task->signal->sum_sched_runtime, BACKLOG);
		process->unshaped_until_ns = bpf_ktime_get_boot_ns() + STALE_RLIMITS_NS;
		if (is_ruled(RLIMITS))
			ask_for_rlimits(process);
	}
	if (!process || create_thread(address_of(task), key) || !(thread = thread_at(address_of(task))))
		return NULL;
	/* A thread that did not fit in the map was charged at its process's birth. */
	if (process->sample.usage.nthr < process->threads)
		count_adopted(key, address_of(task), NTHR, ADD);
	retire(&reservation);
	change_process(key, CPUTIME, ADVANCE(task, cpu_ns, task->se.sum_exec_runtime), BACKLOG);
	skip_past_io(address_of(task));
	return thread;
}

SEC("tp_btf/sched_process_exec")
int BPF_PROG(on_exec, struct task_struct *task, int old_pid)
{
	task = UNTRUSTED(task);
	struct process *process = record_if_needed(task);

	if (!process)
		return 0;
	process->borrows_memory = false;
	identify(process, task);
	/* Moves have their own hook. But some kernels have none for credentials, and a thread that has
	 * just become the first may be in another cgroup. */
	if (may_have_new_user(process, user_of(task)) || old_pid != task->tgid)
		follow(process, task);
	measure_sizes(process, task, watched_resources(process->sample.identity.key), WATCH);
	/* Whoever starts a service or a session sets rlimits of their own just before this. */
	if (is_ruled(RLIMITS) && bpf_ktime_get_boot_ns() < process->unshaped_until_ns)
		ask_for_rlimits(process);
	return 0;
}

/* What was used up so far stays with the old owner. */
static __always_inline void change_owner(struct process *process, struct task_struct *task)
{
	struct thread *thread = thread_at(address_of(task));

	if (thread)
		settle(thread, task, ADD);
	measure_age(process, ADD);
	/* The new owner's rules must not check what nobody has kept up to date. */
	measure_sizes(process, task,
	              limited_resources(~0, 0, 0) & ~coverage_of_process(process->sample.identity.key), ADD);
	follow(process, task);
}

SEC("fexit/commit_creds")
int BPF_PROG(on_credentials)
{
	struct task_struct *task = current_task();
	struct process *process = record_if_needed(task);

	if (!process)
		return 0;
	/* In exec this comes before the program is mapped, which root's rctl must be allowed. */
	if (process->sample.identity.euid != task->real_cred->euid.val || !process->sample.identity.euid)
		identify(process, task);
	if (process->sample.owner.uid != user_of(task))
		change_owner(process, task);
	return 0;
}
