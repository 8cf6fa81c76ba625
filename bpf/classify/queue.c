//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Hands decisions to the daemon, and remembers them meanwhile. */

static __always_inline bool is_pending(__u32 pid, const struct process *process)
{
	struct pending_key key = {pid, process->seen_ns};

	return bpf_map_lookup_elem(&pending, &key);
}

static __always_inline void withdraw(__u32 pid, __u64 seen_ns)
{
	struct pending_key key = {pid, seen_ns};

	bpf_map_delete_elem(&pending, &key);
}

static __always_inline void forget(__u32 pid)
{
	struct process *known = find_process(pid);

	if (known) {
		withdraw(pid, known->seen_ns);
		bpf_map_delete_elem(&processes, &pid);
	}
}

static __always_inline void wake(struct pending_key *key)
{
	struct control *shared;

	if (bpf_ringbuf_output(&wakeups, key, sizeof(*key), 0) && (shared = get_control()))
		__sync_fetch_and_add(&shared->ring_full, 1);
}

/* The empty key makes the daemon look at the counter, and rescan. A scan tries again by itself. */
static __always_inline void report_map_full(struct scratch *s)
{
	struct control *shared = get_control();
	struct pending_key none = {};

	if (!shared || s->cause == CAUSE_SCAN)
		return;
	__sync_fetch_and_add(&shared->map_full, 1);
	wake(&none);
}

/* Stores s->process. */
GLOBAL int remember(struct scratch *s)
{
	if (!(s = as_map_value(s)))
		return false;
	note_holds(&s->process);
	if (!bpf_map_update_elem(&processes, &s->pid, &s->process, BPF_ANY))
		return true;
	report_map_full(s);
	return false;
}

/* For events and logs. Early in an exec the task still has the previous program's name. */
static __always_inline void name_process(struct scratch *s)
{
	struct task_struct *task = (void *)s->task;

	if (s->cause != CAUSE_EXEC || !s->given_length) {
		BPF_CORE_READ_INTO(&s->process.comm, task, comm);
		return;
	}
	__u64 start = (s->given_length - last_level(s)) & (GIVEN_BYTES - 1);

	bpf_probe_read_kernel_str(s->process.comm, sizeof(s->process.comm), &s->given[start]);
}

/* Someone else has put the process in that cgroup. */
GLOBAL int note_taken(__u32 pid, struct process *known, __u64 slot, __u64 id)
{
	barrier_var(slot);
	if (!known || slot >= MAX_HIERARCHIES || known->position.cgroup_ids[slot] == id)
		return 0;
	struct pending_key key = {pid, known->seen_ns};
	struct process *waiting = bpf_map_lookup_elem(&pending, &key);

	known->taken |= 1 << slot;
	if (waiting) {
		waiting->position.cgroup_ids[slot] = id;
		waiting->taken |= 1 << slot;
		forget_home(pid);
	}
	return 0;
}

/* on_move cannot mark a decision before it is stored, which is a while after its position was read. */
static __always_inline void note_moves_meanwhile(struct scratch *s)
{
	struct task_struct *task = (void *)s->task;

	if ((__u64)PEEK(task, cgroups) == s->css_set)
		return;
	s->facts_read = false;
	read_position(s, ALL_HIERARCHIES);
	struct process *known = find_process(s->pid);

#pragma nounroll
	for (__u64 slot = 0; slot < MAX_HIERARCHIES; slot++)
		note_taken(s->pid, known, slot, s->here.position.cgroup_ids[slot]);
}

/* Queues s->process, in place of the pending move that its seen_ns names. */
GLOBAL int submit(struct scratch *s)
{
	if (!(s = as_map_value(s)))
		return OUTCOME_LOST;
	struct process *process = &s->process;
	__u64 previous = process->seen_ns, now = bpf_ktime_get_ns();
	struct pending_key key = {s->pid, now > previous ? now : previous + 1};

	read_facts(s);
	process->seen_ns = key.seen_ns;
	process->generation = s->generation;
	process->cause = s->cause;
	process->position = s->here.position;
	name_process(s);

	/* The new pending move comes first, so that a fork meanwhile always finds one. */
	if (bpf_map_update_elem(&pending, &key, process, BPF_ANY)) {
		/* Full: the old one's room will do. */
		withdraw(s->pid, previous);
		if (bpf_map_update_elem(&pending, &key, process, BPF_ANY)) {
			report_map_full(s);
			return OUTCOME_LOST;
		}
	}
	if (!remember(s)) {
		withdraw(s->pid, key.seen_ns);
		return OUTCOME_LOST;
	}
	if (process->supersedes)
		withdraw(s->pid, previous);
	else
		note_moves_meanwhile(s);
	s->order.pid = key.pid;
	s->order.seen_ns = key.seen_ns;
	s->order.generation = 0;
	if (!s->defers || bpf_map_update_elem(&deferred, &s->pid, &s->order, BPF_ANY))
		wake(&key);
	return OUTCOME_QUEUED;
}

static __always_inline bool same_facts(const struct match *a, const struct match *b)
{
	__u32 difference = (a->uid ^ b->uid) | (a->gid ^ b->gid) | (a->generation ^ b->generation);

	for (int i = 0; i < NAME_CLASSES; i++)
		difference |= a->classes[i] ^ b->classes[i];
	return !difference;
}

/* Whether an older match can still have an effect once s->match is applied. */
GLOBAL int still_matters(struct scratch *s, struct match *older)
{
	if (!s || !older)
		return false;
	if (older->open)
		return !(s->match.open && same_facts(&s->match, older));
	return older->hierarchies & ~s->match.hierarchies;
}

/* Makes s->process hold s->match, and what matters of the matches of a move that is still pending. */
GLOBAL int record_match(struct scratch *s, struct process *waiting)
{
	if (!s)
		return 0;
	struct process *process = &s->process;

	__builtin_memset(process, 0, sizeof(*process));
	process->steps[0] = s->match;
	process->inherits = s->match.flags & RULE_INHERIT;
	if (!waiting)
		return 0;
	process->supersedes = true;
	process->seen_ns = waiting->seen_ns;
	for (int from = 0, to = 1; from < MAX_MATCHES && to < MAX_MATCHES; from++)
		if (still_matters(s, &waiting->steps[from]))
			process->steps[to++] = waiting->steps[from];
	return 0;
}
