//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Keeps moves on the unified tree from breaking systemd's units. */

struct may_leave_key {
	__u64 cgroup_id;
	__u32 generation;
	__u32 destination;
	__u64 uid;
};

struct may_leave {
	bool stays;
	/* The rule is not for the unit itself, which a child of systemd can change by matching it. */
	bool for_helpers;
};

/* Whether a user's process may leave a cgroup of a unit for a destination. */
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 4096);
	__type(key, struct may_leave_key);
	__type(value, struct may_leave);
} may_leave SEC(".maps");

struct home {
	__u64 cgroup_id;
	__u64 left_ns;
};

/* By pid: the unit that a process or its ancestor was taken from, and that it has to end with. */
SPARSE_MAP(homes, BPF_MAP_TYPE_HASH, 65536, __u32, struct home);

/* Spares forks and exits the lookups where no process has left a unit. */
bool has_homes;

static __always_inline void inherit_home(__u32 child, __u32 parent)
{
	if (!has_homes)
		return;
	struct home *home = bpf_map_lookup_elem(&homes, &parent);

	if (!home || bpf_map_update_elem(&homes, &child, home, BPF_ANY))
		bpf_map_delete_elem(&homes, &child);
}

static __always_inline void forget_home(__u32 pid)
{
	if (has_homes)
		bpf_map_delete_elem(&homes, &pid);
}

static __always_inline struct cgroup *unified_cgroup(struct scratch *s)
{
	/* Inside PEEK, s->task would be looked for in the kernel's types. */
	struct task_struct *task = (void *)s->task;

	return PEEK(task, cgroups, dfl_cgrp);
}

static __always_inline long read_name(struct cgroup *cgroup, void *name, __u32 size)
{
	return bpf_probe_read_kernel_str(name, size, BPF_CORE_READ(cgroup, kn, name));
}

/* Whether it is named user-UID.slice. */
GLOBAL int is_slice_of(__u64 cgroup, __u32 uid)
{
	const int prefix = 5, suffix = 7;
	char name[32] __attribute__((aligned(8))) = {};
	__u64 number = 0, length = read_name((void *)cgroup, name, sizeof(name));

	if (*(__u64 *)name << 24 != 0x2d72657375ULL << 24 /* "user-" */)
		return false;
	for (int at = prefix; at < sizeof("user-4294967295"); at++) {
		__u64 digit = name[at] - '0';

		if (digit > 9)
			return at > prefix && number == uid && length == at + suffix && name[at] == '.' &&
			       name[at + 1] == 's' && name[at + 2] == 'l';
		number = number * 10 + digit;
	}
	return false;
}

/* By name, so that a new login needs no word from the daemon. Only root makes these two levels.
 * systemd.SuitsSlice in Go must agree. */
GLOBAL int suits_slice(struct scratch *s)
{
	if (!s || !s->match.uid)
		return !!s;
	struct cgroup *cgroup = unified_cgroup(s);
	int level = BPF_CORE_READ(cgroup, level);
	__u64 top[2] = {};

	if (level < 2)
		return false;
	for (int depth = 2; depth < MAX_CGROUP_DEPTH && depth < level; depth++)
		cgroup = BPF_CORE_READ(cgroup, self.parent, cgroup);
	read_name(BPF_CORE_READ(cgroup, self.parent, cgroup), top, sizeof(top));
	return top[0] == 0x696c732e72657375 /* "user.sli" */ && top[1] == 0x6563 /* "ce" */ &&
	       is_slice_of((__u64)cgroup, s->match.uid);
}

enum leaving {
	LEAVING_UNKNOWN,
	LEAVING_ALLOWED,
	LEAVING_REFUSED
};

/* What the daemon has said of taking the process from its unit to where s->match leads. */
GLOBAL int may_leave_unit(struct scratch *s)
{
	if (!s)
		return LEAVING_UNKNOWN;
	struct may_leave_key key = {id_of(unified_cgroup(s)), s->generation, s->match.destination,
	                            s->match.uid};
	struct may_leave *answer = bpf_map_lookup_elem(&may_leave, &key);
	struct task_struct *task = (void *)s->task;

	if (!answer || (answer->for_helpers && s->cause != CAUSE_SCAN && PEEK(task, real_parent, tgid) == 1))
		return LEAVING_UNKNOWN;
	return answer->stays ? LEAVING_REFUSED : LEAVING_ALLOWED;
}

/* Before an express thread's move, since the process may fork before the daemon hears of that. */
GLOBAL int note_home(struct scratch *s)
{
	if (!s)
		return 0;
	struct home home = {id_of(unified_cgroup(s)), bpf_ktime_get_ns()};
	__u32 pid = s->pid;

	has_homes = true;
	bpf_map_update_elem(&homes, &pid, &home, BPF_ANY);
	return 0;
}
