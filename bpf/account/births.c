//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* A process that no rule covers starts without a record, and most end without one. Its fork notes
 * only who pays, since a move is announced when the old cgroup is no longer known. Where a process
 * has both, the record counts and the birth does not. */

#define ANY_RULE (ALL_COVERED & ~PROCESS_RULES_EXIST)

static __always_inline struct birth *birth_slot(__u32 pid)
{
	pid %= BIRTH_SLOTS;
	return bpf_map_lookup_elem(&births, &pid);
}

static __always_inline struct birth *birth_of(struct task_struct *task)
{
	struct birth *birth = birth_slot(task->tgid);

	return birth && READ_ONCE(birth->task) == address_of(task) ? birth : NULL;
}

__noinline int is_unheard_of(__u64 task_address, __u64 key)
{
	return !process_at(key) && !bpf_map_lookup_elem(&fork_reservations, &task_address);
}

/* Reports whether the slot was free. The user has an account, or everyone would be covered. */
__noinline int write_birth(__u64 task_address, __u32 pid, __u64 epoch, bool shares_memory)
{
	struct birth *birth = birth_slot(pid);
	struct owner owner = {};
	bool written;

	find_owner(task_address, &owner);
	open_accounts(&owner);
	if (!birth || !owner.jails[0] || owner.uncounted)
		return false;
	bpf_spin_lock(&birth->lock);
	/* The pass that follows a change of epoch either finds this, or has made it fail. */
	if ((written = READ_ONCE(rules_epoch) == epoch && (!birth->task || birth->task == task_address))) {
		birth->owner = owner;
		birth->cpu_ns = 0;
		birth->exited = birth->reported_stale = false;
		birth->shares_memory = shares_memory;
		birth->task = task_address;
	}
	bpf_spin_unlock(&birth->lock);
	return written;
}

/* Reports whether a child of the current task can do without a record. */
static __always_inline bool note_birth(struct task_struct *child, __u64 flags)
{
	__u64 epoch = READ_ONCE(rules_epoch);

	if (is_watched(child, ANY_RULE))
		return false;
	struct process_id parent = id_of_task(current_task());

	return !bpf_map_lookup_elem(&heritage, &parent) &&
	       is_unheard_of(address_of(child), address_of(child->signal)) &&
	       write_birth(address_of(child), child->tgid, epoch, flags & CLONE_VM);
}

/* Unlike birth_of, this waits for a fork that is writing the slot. */
__noinline int has_birth(__u64 task_address, __u32 pid)
{
	struct birth *birth = birth_slot(pid);
	bool found;

	if (!birth)
		return false;
	bpf_spin_lock(&birth->lock);
	found = birth->task == task_address;
	bpf_spin_unlock(&birth->lock);
	return found;
}

static __always_inline void charge_traffic(struct owner *owner, enum resource volume, __s64 bytes,
                                           __s64 calls)
{
	if (!bytes)
		return;
	add_to_owner(owner, volume, bytes);
	add_to_owner(owner, volume + READIOPS - READBPS, operations_in(bytes, calls));
}

/* Charges all that the process has used at its exit, and at a later call the CPU time since. */
__noinline int settle_birth(__u64 task_address, __u32 pid)
{
	struct task_struct *task = (void *)task_address;
	__u64 ran = PEEK(task, se.sum_exec_runtime), charged;
	struct birth *birth = birth_slot(pid);
	struct owner owner;
	bool present, exited;

	if (!birth)
		return 0;
	bpf_spin_lock(&birth->lock);
	owner = birth->owner;
	charged = birth->cpu_ns;
	exited = birth->exited;
	if ((present = birth->task == task_address)) {
		birth->cpu_ns = ran;
		birth->exited = true;
	}
	bpf_spin_unlock(&birth->lock);
	if (!present)
		return 0;
	add_to_owner(&owner, CPUTIME, ran - charged);
	if (exited)
		return 0;
	add_to_owner(&owner, WALLCLOCK, bpf_ktime_get_boot_ns() - PEEK(task, start_boottime));
	if (counts_io(task)) {
		charge_traffic(&owner, READBPS, PEEK(task, ioac.read_bytes), PEEK(task, ioac.syscr));
		charge_traffic(&owner, WRITEBPS, PEEK(task, ioac.write_bytes), PEEK(task, ioac.syscw));
	}
	return 0;
}

/* Gives a new record the owner that its process was born with, and frees the slot. */
__noinline int take_over_birth(__u64 key, __u64 task_address)
{
	struct task_struct *task = (void *)task_address;
	struct thread *thread = thread_at(task_address);
	struct process *process = process_at(key);
	struct birth *birth;

	if (!process || !(birth = birth_slot(process->sample.identity.pid)))
		return 0;
	bpf_spin_lock(&birth->lock);
	struct owner owner = birth->owner;
	__u64 charged = birth->cpu_ns;
	bool exited = birth->exited, shares_memory = birth->shares_memory;

	birth->task = 0;
	bpf_spin_unlock(&birth->lock);

	process->borrows_memory = shares_memory && PEEK(task, flags) & PF_FORKNOEXEC;
	/* Before it has an owner, who would otherwise pay for a zombie twice. */
	if (exited && thread) {
		process->sample.usage.cputime_ns = thread->cpu_ns = charged;
		process->sample.usage.wallclock_ns =
		    bpf_ktime_get_boot_ns() - process->sample.identity.start_ns;
		skip_past_io(task_address);
	}
	transfer(process, &owner, UNLESS_OWNED);
	return 0;
}

/* Makes the record of a process that has only a birth. It takes the first thread. */
static __always_inline struct process *record_birth(struct task_struct *task)
{
	struct holder_key key = {.kind = HOLDER_PROCESS, .id = address_of(task->signal)};
	struct process *process = create_process(task);

	if (!process)
		return process_at(key.id);
	identify(process, task);
	/* A pass that has adopted the thread meanwhile has counted it. */
	change_unenforced(&key, NTHR, create_thread(address_of(task), key.id) != -EEXIST, ADD);
	change_unenforced(&key, MAXPROC, 1, SET);
	take_over_birth(key.id, address_of(task));
	return process;
}

/* For a hook that cannot do without the record. */
static __always_inline struct process *record_of(struct task_struct *task)
{
	struct process *process = process_at(address_of(task->signal));
	struct task_struct *leader = task->group_leader;

	return process || !birth_of(leader) ? process : record_birth(leader);
}

/* For one that can, unless the process has a new user. Some kernels have no hook for that. */
static __always_inline struct process *record_if_needed(struct task_struct *task)
{
	struct process *process = process_at(address_of(task->signal));
	struct birth *birth = process ? NULL : birth_of(task);

	return birth && birth->owner.uid != user_of(task) ? record_birth(task) : process;
}
