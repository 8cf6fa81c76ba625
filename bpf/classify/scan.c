//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* The task iterator, through which the daemon has running processes matched. */

#define MAX_ANCESTORS 64

enum scan_mode {
	/* Report each process. */
	SCAN_LIST,
	/* Mark the chosen processes that an inherit rule matches, for their descendants to find. */
	SCAN_MARK,
	SCAN_MATCH,
	/* Finish the moves that are open or from an earlier generation. */
	SCAN_SETTLE,
	SCAN_STICK,
	/* Place a process for the program that it waits to run. */
	SCAN_EXPECT,
};

struct scan_request {
	enum scan_mode mode;
	/* 0 for every process. */
	__u32 pid;
	enum sticky sticky;
	/* Report every process that was not chosen, and not only the children of those that were. */
	bool everything;
	/* For SCAN_EXPECT: the rule and the values that the daemon expects. */
	struct match match;
};

struct scan_request scan_request;

struct listed {
	__u64 exec_id, start_ns, given_address;
	/* The same for the processes that were forked from one exec. */
	__u64 image;
	/* Changes with the ids. */
	__u64 cred;
	__u32 pid, tid, uid;
	enum outcome outcome;
};

struct chosen_key {
	__u64 pid, exec_id;
};

/* An iterator cannot read another process's memory, so the daemon does that between two passes. */
struct given {
	/* Where it was read. */
	__u64 address;
	/* The key in given_paths. Many processes share one. */
	__u64 path;
};

struct given_path {
	char text[GIVEN_BYTES];
};

SPARSE_MAP(chosen, BPF_MAP_TYPE_HASH, 16384, struct chosen_key, struct given);
SPARSE_MAP(given_paths, BPF_MAP_TYPE_HASH, 16384, __u64, struct given_path);

static __always_inline struct given *find_chosen(struct task_struct *task)
{
	struct chosen_key key = {task->tgid, task->self_exec_id};

	return bpf_map_lookup_elem(&chosen, &key);
}

/* Makes s->match that of this process, if an inherit rule holds it. */
GLOBAL int take_inherited(struct scratch *s, __u32 pid)
{
	struct process *process = find_process(pid);

	if (!s || !process || !process->inherits)
		return false;
	struct candidate *rule = inherit_rule(s, &process->steps[0]);

	if (!rule)
		return false;
	s->match = process->steps[0];
	adopt(&s->match, rule);
	return true;
}

/* The furthest ancestor wins, as it would have if the rules had been there all along. */
GLOBAL int find_inherited(struct scratch *s)
{
	if (!s || !s->settings.has_inherit)
		return false;
	struct task_struct *task = (void *)s->task;
	int found = false;

	for (int i = 0; i < MAX_ANCESTORS; i++) {
		__u32 pid = BPF_CORE_READ(task, tgid);

		if (pid <= 1)
			break;
		found |= take_inherited(s, pid);
		task = BPF_CORE_READ(task, real_parent);
	}
	return found;
}

GLOBAL int mark(struct scratch *s, struct process *known)
{
	if (!s || (known && (known->sticky || is_pending(s->pid, known))) || take_inherited(s, s->pid))
		return 0;
	if (!find_match(s) || !(s->match.flags & RULE_INHERIT))
		return 0;
	record_match(s, NULL);
	return remember(s);
}

static __always_inline int match_again(struct scratch *s, struct process *known)
{
	if (!(known && known->sticky) && find_inherited(s))
		return place(s, known);
	return match_process(s);
}

GLOBAL int settle_match(struct scratch *s, struct match *match)
{
	if (!s || !match || !match->open)
		return false;
	s->match = *match;
	/* Classes are numbered anew in each generation. The scan after a reload matches names again. */
	if (match->generation != s->generation)
		__builtin_memset(s->match.classes, 0, sizeof(s->match.classes));
	s->match.generation = s->generation;
	decide(s);
	count_hit(s->match.rule_id);
	if (s->match.flags & RULE_IGNORE)
		adopt(&s->match, &(struct candidate){});
	*match = s->match;
	return true;
}

/* The process runs meanwhile, and a hook may replace its pending move. So this issues none: it rewrites
 * the one that there is, which does nothing once that has been withdrawn. */
GLOBAL int settle(struct scratch *s, struct process *known)
{
	if (!known || !(s = as_map_value(s)))
		return 0;
	struct pending_key key = {s->pid, known->seen_ns};
	struct process *waiting = bpf_map_lookup_elem(&pending, &key), *process = &s->process;

	if (!waiting)
		return 0;
	*process = *waiting;
	int changed = process->generation != s->generation;

	s->facts_read = false;
	for (int i = MAX_MATCHES - 1; i >= 0; i--) {
		changed |= settle_match(s, &process->steps[i]);
		if (!(process->steps[i].flags & RULE_INHERIT) || i == 0)
			continue;
		/* Whatever came after an inherit rule's match does not count. */
		process->steps[i - 1] = process->steps[i];
		process->steps[i] = (struct match){};
	}
	if (!changed)
		return 0;
	read_facts(s);
	process->position = s->here.position;
	process->generation = s->generation;
	process->inherits = process->steps[0].flags & RULE_INHERIT;
	process->supersedes = true;
	note_holds(process);
	if (bpf_map_update_elem(&pending, &key, process, BPF_EXIST))
		return 0;
	if (READ_ONCE(known->seen_ns) == key.seen_ns) {
		__builtin_memcpy(known->steps, process->steps, sizeof(known->steps));
		known->inherits = process->inherits;
		/* on_move may have marked the entry that has just been replaced. */
		if ((waiting = bpf_map_lookup_elem(&pending, &key)))
			waiting->taken |= READ_ONCE(known->taken);
	}
	wake(&key);
	return 0;
}

static __always_inline int stick(struct scratch *s)
{
	forget(s->pid);
	__builtin_memset(&s->process, 0, sizeof(s->process));
	s->process.sticky = scan_request.sticky;
	return !scan_request.sticky || remember(s) ? OUTCOME_STICKY : OUTCOME_LOST;
}

GLOBAL int expect(struct scratch *s, struct process *known)
{
	if (!s || (known && known->sticky))
		return OUTCOME_STICKY;
	if (known && known->inherits && inherit_rule(s, &known->steps[0]))
		return OUTCOME_INHERITED;
	struct rule_key key = {scan_request.match.rule_id, s->generation};
	struct rule *rule = LOOK_UP_GROWING(rules, &key);

	if (!rule)
		return OUTCOME_TRY_AGAIN;
	s->cause = CAUSE_EXEC;
	s->match = scan_request.match;
	s->match.generation = s->generation;
	adopt(&s->match, &rule->match);
	set_given_length(s, bpf_probe_read_kernel_str(s->given, PROGRAM_BYTES, s->match.program));
	/* The exec itself will find it inheriting, and match nothing. */
	if (s->match.flags & RULE_INHERIT)
		count_hit(s->match.rule_id);
	return place(s, known);
}

/* Returns the outcome to report, or OUTCOME_OUT_OF_SCOPE for none. */
static __always_inline int visit(struct scratch *s, struct task_struct *task)
{
	struct process *known = find_process(s->pid);
	enum scan_mode mode = scan_request.mode;

	if (mode == SCAN_STICK)
		return stick(s);
	if (mode == SCAN_SETTLE) {
		settle(s, known);
		return OUTCOME_OUT_OF_SCOPE;
	}
	if (!in_scope(&s->settings, s->task, s->pid))
		return OUTCOME_OUT_OF_SCOPE;
	if (mode == SCAN_LIST)
		return OUTCOME_TRY_AGAIN;
	/* The exit hook may have dropped the record that exempts it. */
	if (!task->signal->live.counter)
		return OUTCOME_OUT_OF_SCOPE;
	if (mode == SCAN_EXPECT)
		return expect(s, known);

	/* A finished move matters only to a fork that overlapped it; make room. */
	if (known && !known->sticky && !known->inherits && !is_pending(s->pid, known) &&
	    bpf_ktime_get_ns() - known->seen_ns > SECOND) {
		forget(s->pid);
		known = NULL;
	}

	struct given *given = find_chosen(task);
	struct given_path *path = given ? bpf_map_lookup_elem(&given_paths, &given->path) : NULL;

	if (!path)
		return scan_request.everything || find_chosen(task->real_parent) ? OUTCOME_TRY_AGAIN
		                                                                 : OUTCOME_OUT_OF_SCOPE;
	struct mm_struct *mm = READ_ONCE(task->mm);
	struct file *executable;

	/* It is exiting, or is half one program and half another, or was when it was listed. */
	if (!mm || BPF_CORE_READ_BITFIELD_PROBED(task, in_execve) || given->address != mm->env_end ||
	    task->vfork_done || !(executable = READ_ONCE(mm->exe_file)))
		return OUTCOME_TRY_AGAIN;
	observe(s, task, task->real_cred, executable);
	set_given_length(s, bpf_probe_read_kernel_str(s->given, GIVEN_BYTES, path->text));
	if (mode == SCAN_MATCH)
		return match_again(s, known);
	mark(s, known);
	return OUTCOME_OUT_OF_SCOPE;
}

SEC("iter/task")
int scan(struct bpf_iter__task *context)
{
	struct task_struct *task = context->task;

	if (!task)
		return 0;
	task = UNTRUSTED(task);
	if ((scan_request.pid && scan_request.pid != task->tgid) || !speaks_for_process(task))
		return 0;
	struct scratch *s = begin(CAUSE_SCAN, task);

	if (!s)
		return 0;
	__u64 exec_id = task->self_exec_id, cred = (__u64)task->real_cred;
	enum outcome outcome = visit(s, task);

	end(s);
	struct listed listed = {
	    .exec_id = BPF_CORE_READ(task, self_exec_id),
	    .start_ns = task->start_time,
	    .given_address = PEEK(task, mm, env_end),
	    .image = (__u64)PEEK(task, mm, exe_file),
	    .cred = cred,
	    .pid = task->tgid,
	    .tid = task->pid,
	    .uid = task->real_cred->euid.val,
	    .outcome = outcome,
	};

	/* A hook has matched the process during the visit, whose older answer may have come last. */
	if (scan_request.mode == SCAN_MATCH && outcome == OUTCOME_QUEUED &&
	    (listed.exec_id != exec_id || (__u64)BPF_CORE_READ(task, real_cred) != cred ||
	     BPF_CORE_READ_BITFIELD_PROBED(task, in_execve)))
		listed.outcome = OUTCOME_TRY_AGAIN;
	/* The exit hook may have run before the visit stored anything. */
	if (!BPF_CORE_READ(task, signal, live.counter))
		forget(listed.pid);
	if (listed.outcome != OUTCOME_OUT_OF_SCOPE)
		bpf_seq_write(context->meta->seq, &listed, sizeof(listed));
	return 0;
}
