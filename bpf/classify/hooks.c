//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* The programs that follow a process through its life. */

/* Moved now, a vfork child would take its parent's pages to a cpuset's nodes, and keep the parent
 * waiting under a quota or in a freezer. */
static __always_inline bool borrows_memory(struct task_struct *task)
{
	struct mm_struct *mm = task->mm;

	if (task->vfork_done)
		return true;
	if (!bpf_core_field_exists(mm->owner) || !mm)
		return false;
	struct task_struct *owner = mm->owner;

	return owner && owner->tgid != task->tgid;
}

static __always_inline int match_exec(struct task_struct *task, struct linux_binprm *exec,
                                      const struct cred *cred, struct file *executable)
{
	struct control *shared = get_control();

	if (!shared)
		return OUTCOME_OUT_OF_SCOPE;
	__u32 generation = READ_ONCE(shared->generation);
	struct settings *settings = &shared->settings[generation & 1];

	if (!in_scope(settings, address_of(task), task->tgid))
		return OUTCOME_OUT_OF_SCOPE;
	if (settings->owner == instance && settings->sieve_decides && !shared->has_holds &&
	    (!(settings->has_names || settings->has_paths) ||
	     !how_exec_is_named(generation, exec, executable)) &&
	    READ_ONCE(shared->generation) == generation)
		return OUTCOME_UNMATCHED;
	struct scratch *s = begin(CAUSE_EXEC, task);
	enum outcome outcome = OUTCOME_OUT_OF_SCOPE;

	if (!s)
		return outcome;
	/* A new daemon may have another scope. */
	if (s->generation == generation || in_scope(&s->settings, s->task, s->pid)) {
		observe(s, task, cred, executable);
		s->defers = borrows_memory(task);
		set_given_length(s, bpf_probe_read_kernel_str(s->given, GIVEN_BYTES, exec->filename));
		outcome = match_process(s);
	}
	end(s);
	return outcome;
}

static __always_inline int count_exec(__u32 outcome)
{
	__u32 zero = 0;
	__u64 index = outcome, *counts = bpf_map_lookup_elem(&execs, &zero);

	barrier_var(index);
	if (counts && index <= OUTCOME_LOST)
		__sync_fetch_and_add(&counts[index], 1);
	return 0;
}

/* Fires at the point of no return, so the move overlaps the rest of the exec. Since Linux 6.10. */
SEC("tp_btf/sched_prepare_exec")
int BPF_PROG(on_exec_start, struct task_struct *task, struct linux_binprm *exec)
{
	task = UNTRUSTED(task);
	exec = UNTRUSTED(exec);
	return count_exec(match_exec(task, exec, exec->cred, exec->file));
}

/* The same moment, as a hook that the kernel never skips. */
SEC("lsm/bprm_creds_from_file")
int BPF_PROG(on_exec_creds, struct linux_binprm *exec)
{
	exec = UNTRUSTED(exec);
	return count_exec(match_exec(current_task(), exec, exec->cred, exec->file));
}

SEC("tp_btf/sched_process_exec")
int BPF_PROG(on_exec, struct task_struct *task, int old_pid, struct linux_binprm *exec)
{
	task = UNTRUSTED(task);
	exec = UNTRUSTED(exec);
	return count_exec(match_exec(task, exec, task->real_cred, task->mm->exe_file));
}

/* An exec renames the task once it has memory of its own. The daemon moves this to the LSM hook
 * bprm_committing_creds where it can. */
SEC("tp_btf/task_rename")
int on_new_memory(void *context)
{
	__u32 pid = bpf_get_current_pid_tgid() >> 32;
	struct move_order *order = bpf_map_lookup_elem(&deferred, &pid);

	if (!order)
		return 0;
	struct pending_key key = {order->pid, order->seen_ns};

	if (order->generation)
		send_order(order);
	bpf_map_delete_elem(&deferred, &pid);
	wake(&key);
	return 0;
}

/* One thread speaks for a process: the leader, unless that has exited. */
static __always_inline bool speaks_for_process(struct task_struct *task)
{
	return task->mm && !(task->flags & PF_KTHREAD) &&
	       (task->pid == task->tgid || !task->group_leader->mm);
}

/* The daemon moves this to the LSM hooks task_fix_setuid and task_fix_setgid where it can. */
SEC("fentry/commit_creds")
int BPF_PROG(on_credentials, struct cred *new)
{
	struct task_struct *task = current_task();
	const struct cred *old = task->real_cred;

	/* A slice takes a process only once its real uid is the user's too. */
	bool settles = new->uid.val != old->uid.val &&new->uid.val == new->euid.val &&new->uid.val;

	if (new->euid.val == old->euid.val &&new->egid.val == old->egid.val && !settles)
		return 0;
	/* A vfork child is about to call exec. */
	if (BPF_CORE_READ_BITFIELD_PROBED(task, in_execve) || !speaks_for_process(task) || task->vfork_done)
		return 0;
	struct scratch *s = begin(CAUSE_CREDENTIALS, task);

	if (!s)
		return 0;
	if (in_scope(&s->settings, s->task, s->pid)) {
		observe(s, task, new, task->mm->exe_file);
		/* Exec leaves the path that it was given on the stack, just after the environment. */
		set_given_length(s,
		                 bpf_probe_read_user_str(s->given, GIVEN_BYTES, (void *)task->mm->env_end));
		match_process(s);
	}
	end(s);
	return 0;
}

/* The hooks run after the fork has let go of the cgroup lock, so the parent's move may have come
 * and gone since the child took its cgroups. */
static __always_inline bool is_left_behind(struct task_struct *child, struct task_struct *task,
                                           struct process *parent)
{
	return is_pending(task->tgid, parent) || child->cgroups != task->cgroups;
}

SEC("tp_btf/task_newtask")
int BPF_PROG(on_fork, struct task_struct *child, __u64 flags)
{
	struct task_struct *task = current_task();

	note_if_throttled(address_of(task));
	if (flags & CLONE_THREAD)
		return 0;
	inherit_home(child->tgid, task->tgid);
	struct process *parent = find_process(task->tgid);

	if (!parent || parent->sticky == STICKY_SELF)
		return 0;
	bool follows = is_left_behind(child, task, parent) && !parent->sticky && !(flags & CLONE_INTO_CGROUP);

	if (!follows && !parent->sticky && !parent->inherits)
		return 0;
	struct scratch *s = begin(CAUSE_FORK, child);

	if (!s)
		return 0;
	forget(s->pid);
	s->process = *parent;
	s->process.supersedes = false;
	s->facts_read = false;
	if (follows) {
		submit(s);
	} else {
		s->process.seen_ns = bpf_ktime_get_ns();
		remember(s);
	}
	end(s);
	return 0;
}

/* The kernel can skip on_fork and on_exit, but not this, which runs under the scheduler's lock. It
 * drops what an earlier owner of the pid left, and passes on what no scan could work out later. */
SEC("tp_btf/sched_wakeup_new")
int BPF_PROG(on_first_wakeup, struct task_struct *child)
{
	struct control *shared = get_control();
	__u32 pid = child->tgid;

	if (child->pid != pid || !shared || shared->settings[shared->generation & 1].owner != instance)
		return 0;
	struct task_struct *task = current_task();
	struct process *known = find_process(pid), *parent;

	inherit_home(pid, task->tgid);
	if (known && known->seen_ns >= child->start_time)
		return 0;
	if (known)
		forget(pid);
	if (!(parent = find_process(task->tgid)) || parent->sticky == STICKY_SELF)
		return 0;
	if (parent->sticky || parent->inherits)
		bpf_map_update_elem(&processes, &pid, parent, BPF_NOEXIST);
	if (!parent->sticky && is_left_behind(child, task, parent))
		__sync_fetch_and_add(&strays, 1);
	return 0;
}

SEC("tp_btf/sched_process_exit")
int BPF_PROG(on_exit, struct task_struct *task)
{
	note_if_throttled(address_of(task));
	if (task->signal->live.counter)
		return 0;
	forget(task->tgid);
	forget_home(task->tgid);
	return 0;
}

/* Whether there are rules, and so processes that another's move can displace. */
bool watches_moves;

/* Whoever moves a process after the decision has the last word. */
SEC("tp_btf/cgroup_attach_task")
int BPF_PROG(on_move, struct cgroup *cgroup, const char *path, struct task_struct *task)
{
	struct control *shared = get_control();
	__u32 pid = task->tgid;

	if (!shared || !watches_moves || task->pid != pid || task->flags & PF_KTHREAD)
		return 0;
	struct settings *settings = &shared->settings[shared->generation & 1];
	struct process *known = find_process(pid);
	__u64 slot = slot_of(settings, cgroup->root->hierarchy_id), id = id_of((void *)address_of(cgroup));

	if (settings->owner != instance || settings->daemon_pid == bpf_get_current_pid_tgid() >> 32 ||
	    slot >= MAX_HIERARCHIES || (known && known->sticky))
		return 0;
	struct pending_key key = {pid};

	note_taken(pid, known, slot, id);
	if (in_scope(settings, address_of(task), pid))
		bpf_ringbuf_output(&wakeups, &key, sizeof(key), 0);
	return 0;
}
