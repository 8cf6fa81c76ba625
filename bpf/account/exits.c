//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* The end of processes and threads. As at their birth, an event that is seen twice counts once. */

__noinline int uncount_thread(__u64 task_address)
{
	struct thread *thread = thread_at(task_address);
	struct process *process;
	bool counted;

	if (!thread || !(process = process_at(thread->process)))
		return false;
	bpf_spin_lock(&process->lock);
	counted = thread->counted;
	thread->counted = false;
	bpf_spin_unlock(&process->lock);
	return counted;
}

static __always_inline void drop_reservation(enum holder_kind kind, __u64 task_address)
{
	struct holder_key reservation = {.kind = kind, .id = task_address};

	retire(&reservation);
}

static __always_inline void end_process(struct process *process)
{
	struct process_id id = id_of(process);

	if (!process->sample.usage.maxproc)
		return;
	set_amount(process, MAXPROC, 0, ADD);
	/* Most have neither, and a delete would take a bucket's lock even so. */
	if (bpf_map_lookup_elem(&heritage, &id))
		bpf_map_delete_elem(&heritage, &id);
	if (bpf_map_lookup_elem(&inherited, &id))
		bpf_map_delete_elem(&inherited, &id);
}

/* The thread stops counting; its entry stays for the CPU time that it has yet to use. */
static __always_inline void leave(struct task_struct *task)
{
	struct process *process = process_at(address_of(task->signal));

	if (!process) {
		if (!birth_of(task))
			drop_reservation(HOLDER_FORK_TICKET, address_of(task));
		return;
	}
	struct thread *thread = thread_at(address_of(task));

	if (thread && uncount_thread(address_of(task))) {
		settle(thread, task, ADD);
		change_process(thread->process, NTHR, -1, task->signal->live.counter ? WATCH : ADD);
		if (task->pid != task->tgid)
			announce_threads(thread->process);
	}
	if (!process->sample.usage.nthr && !task->signal->live.counter)
		end_process(process);
}

/* A loop of short commands would never wait for its I/O or CPU time, so a child that ends in debt
 * passes the pause to its parent. One that was killed does not: Ctrl-C must not freeze a shell. */
static __always_inline void pass_on_debt(struct process *process, struct task_struct *task)
{
	if (!process->paused_until_ns || process->paused_until_ns < bpf_ktime_get_boot_ns() ||
	    task->exit_code & 0x7f)
		return;
	for (enum resource rate = PCPU; rate < NUM_RESOURCES; rate++)
		change_process(address_of(task->real_parent->signal), rate, 0, WATCH);
}

/* A zombie holds no memory and no descriptors. */
static __always_inline void release_sizes(struct process *process)
{
	set_amount(process, DATASIZE, 0, ADD);
	set_amount(process, STACKSIZE, 0, ADD);
	set_amount(process, VMEMORYUSE, 0, ADD);
	set_amount(process, MEMORYLOCKED, 0, WATCH);
	if (process->sample.usage.private_bytes)
		set_private(process->sample.identity.key, 0);
	set_amount(process, MEMORYUSE, 0, ADD);
	set_amount(process, SWAPUSE, 0, ADD);
	set_amount(process, OPENFILES, 0, ADD);
}

SEC("tp_btf/sched_process_exit")
int BPF_PROG(on_exit, struct task_struct *task)
{
	task = UNTRUSTED(task);
	struct process *process = record_if_needed(task);
	struct settings *config = single(&settings);

	if (sampled_ns && !task->signal->live.counter)
		note_peak(address_of(task));
	if (!process && birth_of(task))
		return settle_birth(address_of(task), task->tgid);
	if (!config)
		return 0;
	if (process && !task->signal->live.counter) {
		/* Without the credentials hook, this is the last chance to see a setuid. */
		if (process->sample.owner.uid != user_of(task))
			rebind(process, task);
		measure_age(process, ADD);
		release_sizes(process);
		pass_on_debt(process, task);
	}
	if (!config->sees_reaping)
		leave(task);
	return 0;
}

/* Zombies count until they are reaped. This is called once for each task, as release_task is not. */
SEC("fentry/cgroup_release")
int BPF_PROG(on_reap, struct task_struct *task)
{
	leave(UNTRUSTED(task));
	return 0;
}

/* This comes a grace period after the task last ran, when its counters are final. */
SEC("tp_btf/sched_process_free")
int BPF_PROG(on_free, struct task_struct *task)
{
	task = UNTRUSTED(task);
	struct holder_key key = {.kind = HOLDER_PROCESS, .id = address_of(task->signal)};
	struct birth *birth = birth_of(task);
	struct process *process;

	drop_reservation(HOLDER_OBJECT_TICKET, address_of(task));
	if (birth) {
		if (!(process = process_at(key.id))) {
			settle_birth(address_of(task), task->tgid);
			if (sampled_ns)
				note_end(address_of(task));
		}
		birth->task = 0;
		if (!process)
			return 0;
	}
	struct thread *thread = thread_at(address_of(task));

	if (!thread || thread->counted)
		leave(task);
	if (thread)
		settle(thread, task, ADD);
	if (delete_thread(address_of(task), key.id) && !task->signal->live.counter &&
	    (process = process_at(key.id))) {
		if (sampled_ns)
			note_end(address_of(task));
		end_process(process);
		retire(&key);
	}
	return 0;
}
