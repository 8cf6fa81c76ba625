//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Making and deleting the entries of processes and threads. */

__noinline int runs_daemon(__u64 task_address)
{
	struct task_struct *task = (void *)task_address;
	struct inode *program = PEEK(task, mm, exe_file, f_inode);
	struct status *state = single(&status);

	return state && PEEK(program, i_ino) == state->daemon_inode &&
	       PEEK(program, i_sb, s_dev) == state->daemon_device;
}

/* The daemon's program is exempt when root runs it, under any of its names. */
static __always_inline void identify(struct process *process, struct task_struct *task)
{
	struct identity *identity = &process->sample.identity;

	identity->euid = task->real_cred->euid.val;
	__builtin_memcpy(identity->comm, task->comm, sizeof(identity->comm));
	identity->exempt = identity->pid == 1 || (!identity->euid && runs_daemon(address_of(task)));
}

/* Makes the entry of a process that is charged to nobody yet. */
static __always_inline struct process *create_process(struct task_struct *task)
{
	__u64 key = address_of(task->signal);
	struct process *process;
	int error = has_room_for_task(user_of(task), MAXPROC)
	                ? bpf_map_update_elem(&processes, &key, blank, BPF_NOEXIST)
	                : -ENOSPC;

	if (error) {
		if (error != -EEXIST)
			count_failure(processes_full);
		return NULL;
	}
	if ((process = process_at(key))) {
		process->sample.identity.key = key;
		process->sample.identity.pid = task->tgid;
		process->sample.identity.start_ns = task->group_leader->start_boottime;
	}
	return process;
}

/* Makes the entry of a thread, and returns the map's error. The caller charges it. */
__noinline int create_thread(__u64 task_address, __u64 key)
{
	struct thread thread = {.process = key, .counted = true};
	struct process *process = process_at(key);
	int error;

	if (!process)
		return -ENOSPC;
	if (has_room_for_task(process->sample.owner.uid, NTHR))
		error = bpf_map_update_elem(&threads, &task_address, &thread, BPF_NOEXIST);
	else
		error = thread_at(task_address) ? -EEXIST : -ENOSPC;
	if (error && error != -EEXIST)
		count_failure(threads_full);
	if (!error) {
		bpf_spin_lock(&process->lock);
		process->threads++;
		bpf_spin_unlock(&process->lock);
	}
	return error;
}

/* Forgets a thread, and reports whether its process has no other. */
__noinline int delete_thread(__u64 task_address, __u64 key)
{
	struct process *process = process_at(key);
	bool deleted = !bpf_map_delete_elem(&threads, &task_address);
	__u32 left;

	if (!process)
		return false;
	bpf_spin_lock(&process->lock);
	left = process->threads -= deleted;
	bpf_spin_unlock(&process->lock);
	return !left;
}

static __always_inline struct process_id id_of_task(struct task_struct *task)
{
	return (struct process_id){.start_ns = task->group_leader->start_boottime, .pid = task->tgid};
}
