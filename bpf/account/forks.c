//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Refusing forks and new threads. */

static __always_inline bool try_charge_thread(__u64 task_address)
{
	__u64 key = current_process();
	int error = create_thread(task_address, key);

	if (error == -EEXIST)
		return false;
	/* A thread that cannot be counted is checked as a holder that does not exist. */
	if (!change_process(error ? 0 : key, NTHR, 1, TRY_CHARGE | WATCH | UNBORN))
		return false;
	delete_thread(task_address, key);
	return true;
}

static __always_inline bool try_charge_copy(struct holder_key *reservation, struct process *parent,
                                            enum resource resource)
{
	return is_ruled(resource) && change(reservation, resource, AMOUNT(parent->sample.usage, resource),
	                                    TRY_CHARGE | WATCH | UNBORN);
}

/* The child starts with a copy of its parent's descriptors and address space. */
static __always_inline bool try_charge_process(struct holder_key *reservation, __u64 flags)
{
	struct process *parent = process_at(current_process());

	if (change(reservation, MAXPROC, 1, TRY_CHARGE | WATCH | UNBORN) ||
	    change(reservation, NTHR, 1, TRY_CHARGE | WATCH | UNBORN))
		return true;
	if (!parent)
		return false;
	if (try_charge_copy(reservation, parent, OPENFILES))
		return true;
	return !(flags & CLONE_VM) && (try_charge_copy(reservation, parent, VMEMORYUSE) ||
	                               try_charge_copy(reservation, parent, DATASIZE) ||
	                               try_charge_copy(reservation, parent, STACKSIZE));
}

SEC("fmod_ret/security_task_alloc")
int BPF_PROG(deny_fork, struct task_struct *task, __u64 flags)
{
	struct holder_key reservation = {.kind = HOLDER_FORK_TICKET, .id = address_of(task)};
	struct task_struct *parent = current_task();

	if (parent->flags & PF_KTHREAD || !is_watched(parent, FORK_RESOURCES))
		return 0;
	if (flags & CLONE_THREAD)
		return try_charge_thread(address_of(task)) ? refuse(EAGAIN) : 0;
	if (!create_own_object(&reservation) && holder_at(reservation))
		return 0;
	if (!try_charge_process(&reservation, flags))
		return 0;
	retire(&reservation);
	return refuse(EAGAIN);
}

/* A fork can still fail after it was allowed. Such a task is never reaped. */
static __always_inline int undo_fork(struct task_struct *task)
{
	struct thread *thread = thread_at(address_of(task));

	drop_reservation(HOLDER_FORK_TICKET, address_of(task));
	if (thread && uncount_thread(address_of(task))) {
		change_unenforced(&(struct holder_key){.kind = HOLDER_PROCESS, .id = thread->process}, NTHR,
		                  -1, ADD);
		delete_thread(address_of(task), thread->process);
	}
	return 0;
}

SEC("fentry/security_task_free")
int BPF_PROG(on_failed_fork, struct task_struct *task)
{
	return undo_fork(task);
}

/* When another BPF program refuses it, security_task_free is not called. */
SEC("fexit/security_task_alloc")
int BPF_PROG(on_refused_fork, struct task_struct *task, __u64 flags, int error)
{
	return error ? undo_fork(task) : 0;
}
