//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* CPU time and I/O as they are used, for the rules that cannot wait for a pass. */

/* About a millisecond. */
#define CPU_STEP_NS (1 << 20)
#define IO_STEP (32 << 10)

/* A change of owner settles one thread. What others had not settled would be the new owner's debt. */
static __always_inline bool is_settled_often(struct task_struct *task, __u32 resources)
{
	return task->signal->live.counter > 1 || is_watched(task, resources);
}

static __always_inline struct thread *watched_thread(struct task_struct *task, __u32 resources)
{
	return is_settled_often(task, resources) ? thread_at(address_of(task)) : NULL;
}

/* Accounts and records cannot be made under the locks that these hooks hold, so a pass does it. */
static __always_inline void ask_for_record(struct task_struct *task)
{
	struct birth *birth = birth_of(task);

	if (birth && !birth->reported_stale && birth->owner.uid != user_of(task)) {
		birth->reported_stale = true;
		announce(EVENT_STALE, 0);
	}
}

static __always_inline void check_user(struct thread *thread, struct task_struct *task)
{
	struct process *process = process_at(thread->process);

	if (process && !process->reported_stale && process->sample.owner.jails[0] &&
	    process->sample.owner.uid != user_of(task->group_leader)) {
		process->reported_stale = true;
		announce(EVENT_STALE, 0);
	}
}

/* At every tick, wake-up and switch away from the task. Most of those end within a step. */
SEC("tp_btf/sched_stat_runtime")
int BPF_PROG(on_runtime, struct task_struct *task, __u64 ran)
{
	task = UNTRUSTED(task);
	if (task->se.sum_exec_runtime % CPU_STEP_NS >= ran ||
	    !is_settled_often(task, BIT(CPUTIME) | BIT(PCPU) | IO_RESOURCES))
		return 0;
	struct thread *thread = thread_at(address_of(task));

	if (thread) {
		check_user(thread, task);
		settle(thread, task, WATCH);
	} else {
		ask_for_record(task);
	}
	return 0;
}

SEC("tp_btf/block_bio_queue")
int BPF_PROG(on_block_io)
{
	struct task_struct *task = current_task();
	struct thread *thread = watched_thread(task, IO_RESOURCES);

	if (thread)
		settle_io(thread, task, true, WATCH);
	return 0;
}

/* Buffered writes. The kernel counts the page after this, so each call charges the ones before. */
SEC("tp_btf/writeback_dirty_folio")
int BPF_PROG(on_dirty_page)
{
	struct task_struct *task = current_task();
	struct thread *thread = watched_thread(task, IO_RESOURCES);

	if (!thread || !bpf_core_field_exists(task->ioac.write_bytes) ||
	    !bpf_core_field_exists(task->ioac.syscw))
		return 0;
	if (task->ioac.write_bytes - thread->write_bytes >= IO_STEP ||
	    task->ioac.syscw != thread->write_calls)
		settle_io(thread, task, false, WATCH);
	return 0;
}

#define NEW_WORKER_NS (2 * SECOND)

/* A pool's new worker could serve a request before it is suspended. Every server tries again after EINTR,
 * and the connection stays queued. With no daemon to end that loop, its age does. */
SEC("fmod_ret/security_socket_accept")
int BPF_PROG(hold_accept)
{
	struct process *process =
	    is_watched(current_task(), BIT(PCPU)) ? process_at(current_process()) : NULL;

	if (!process || bpf_ktime_get_boot_ns() - process->sample.identity.start_ns > NEW_WORKER_NS)
		return 0;
	return change_process(current_process(), PCPU, 0, TRY_CHARGE | TRIAL | QUIET) ? refuse(EINTR) : 0;
}
