/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* What is remembered about processes, and the programs' working memory. */
#pragma once

#include "facts.h"
#include "kernel.h"
#include "order.h"
#include "userns.h"

enum {
	MAX_MATCHES = 3,
	NAME_CLASSES = 8,
	PATH_BYTES = 4096,
	GIVEN_BYTES = 512
};

/* In a class of match.classes. Whoever starts a setuid or setgid program chooses the name that it is
 * started by, so that must not count for a rule on the ids that the program lends. */
#define NAME_NOT_FOR_IDS (1U << 31)
#define NAME_NOT_FOR_GID (1U << 30)

enum cause {
	CAUSE_EXEC = 1,
	CAUSE_FORK,
	CAUSE_CREDENTIALS,
	CAUSE_SCAN
};
enum sticky {
	STICKY_NO,
	STICKY_SELF,
	STICKY_DESCENDANTS
};

enum outcome {
	OUTCOME_UNMATCHED,
	OUTCOME_IN_PLACE,
	OUTCOME_IGNORED,
	OUTCOME_STICKY,
	OUTCOME_INHERITED,
	OUTCOME_LEFT,
	OUTCOME_QUEUED,
	OUTCOME_LOST,
	/* Not counted. */
	OUTCOME_OUT_OF_SCOPE,
	OUTCOME_TRY_AGAIN,
};

/* One match. It is open while a fact is missing, and then holds all that is needed to finish it,
 * even after the process has gone on to another program. */
struct match {
	__u64 rule_id;
	__u32 generation;
	__u32 destination;
	__u32 pid, uid, gid;
	__u32 classes[NAME_CLASSES];
	__u16 hierarchies;
	__u8 flags;
	bool open, real_time;
	char program[PROGRAM_BYTES];
};

struct process {
	/* With the pid, the key in `pending`. */
	__u64 seen_ns;
	__u32 generation;
	enum cause cause;
	enum sticky sticky;
	/* steps[0] is an inherit rule's, and holds for this process and its descendants. */
	bool inherits;
	/* An earlier move may land after `position` was read. */
	bool supersedes;
	char comm[16];
	/* The slots in which someone else has moved it since. `position` follows those moves. */
	__u16 taken;
	struct position position;
	/* Newest first. On v1 an older match may still own a hierarchy that newer ones leave alone. */
	struct match steps[MAX_MATCHES];
};

/* By pid: sticky, inheriting and moved processes, until they exit. */
SPARSE_MAP(processes, BPF_MAP_TYPE_HASH, 131072, __u32, struct process);

struct pending_key {
	__u64 pid;
	__u64 seen_ns;
};

/* The moves still to make. An exit or a newer decision withdraws the entry, so finding it here
 * proves that the pid is still the same process. */
SPARSE_MAP(pending, BPF_MAP_TYPE_HASH, 65536, struct pending_key, struct process);

/* By pid: the moves that wait for an exec to let go of the parent's memory. */
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 1024);
	__type(key, __u32);
	__type(value, struct move_order);
} deferred SEC(".maps");

/* Carries keys of `pending`, only to wake the daemon: `pending` is the record. One without a time says that
 * someone else has moved the process. */
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 512 * 1024);
} wakeups SEC(".maps");

/* In the order of enum outcome. */
struct exec_counts {
	__u64 unmatched, in_place, ignored, sticky, inherited, left, queued, lost;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct exec_counts);
} execs SEC(".maps");

/* Kernel addresses are kept as numbers: global functions cannot take typed pointers. */
struct place {
	__u64 dentry, vfsmount;
};

struct scratch {
	/* How many tasks have claimed it; it is the one's who sees 1. */
	__u32 claims;
	__u32 slot;
	struct settings settings;
	__u32 generation;
	__u32 pid;
	enum cause cause;
	__u64 task;
	/* The move must wait for on_new_memory. */
	bool defers;
	/* NAME_NOT_FOR_ bits: of the path given to exec, and of the name being matched. */
	__u32 given_limits, name_limits;
	struct move_order order;
	struct place executable, work_dir, walk;

	struct match match;
	struct candidate best;
	/* The lowest order of a rule that a missing fact keeps from being decided. */
	__u32 open_order;
	bool facts_read, facts_known;
	struct cgroup_facts facts;

	/* A path is built backwards, from path[PATH_BYTES] to path[head]. */
	__u32 head, base, skip_levels, given_length;
	__u8 named;
	struct name_key name;
	struct prefix_key prefix;
	struct cgroup_facts_key here;
	/* What `here` was read from. */
	__u64 css_set;
	struct destination_key destination;
	/* Where s->match leads, if the daemon has said so. */
	bool target_known;
	struct position target;
	struct process process;
	char given[GIVEN_BYTES + NAME_BYTES];
	char path[PATH_BYTES + NAME_BYTES];
};

/* A task that is preempted inside a hook keeps its slot. The daemon runs one scan at a time. */
#define SCAN_SLOT 0
#define SCRATCH_SLOTS 8

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, SCRATCH_SLOTS);
	__type(key, __u32);
	__type(value, struct scratch);
} scratch SEC(".maps");

const volatile __u32 instance;

/* Hooks that found no slot. The daemon takes each for a run that the kernel skipped. */
__u64 scratch_misses;
/* Children that seem to have missed their parent's move. */
__u64 strays;

/* The verifier checks a global function once, instead of at every turn of a loop. In return it
 * wants each pointer argument tested for NULL. Calls may nest eight deep. */
#define GLOBAL __noinline

static __always_inline struct control *get_control(void)
{
	__u32 zero = 0;

	return bpf_map_lookup_elem(&control, &zero);
}

/* Returns false if the current rules belong to another copy of these programs. */
static __always_inline bool load_settings(struct scratch *s)
{
	struct control *shared = get_control();

	if (!shared)
		return false;
	s->generation = READ_ONCE(shared->generation);
	s->settings = shared->settings[s->generation & 1];
	return s->settings.owner == instance;
}

static __always_inline struct scratch *scratch_at(__u32 slot)
{
	return bpf_map_lookup_elem(&scratch, &slot);
}

static __always_inline void end(struct scratch *s)
{
	__sync_fetch_and_add(&s->claims, -1);
}

/* Returns SCRATCH_SLOTS if all are taken. Linux before 5.18 has no exchange on arm64. */
GLOBAL __u32 claim_slot(__u32 first)
{
	for (__u32 slot = 0; slot < SCRATCH_SLOTS; slot++) {
		struct scratch *s = slot < first ? NULL : scratch_at(slot);

		if (!s)
			continue;
		__sync_fetch_and_add(&s->claims, 1);
		if (READ_ONCE(s->claims) == 1) {
			s->slot = slot;
			return slot;
		}
		end(s);
	}
	__sync_fetch_and_add(&scratch_misses, 1);
	return SCRATCH_SLOTS;
}

static __always_inline void note_holds(const struct process *process)
{
	struct control *shared = get_control();

	if (shared && !shared->has_holds && (process->sticky || process->inherits))
		shared->has_holds = true;
}

static __always_inline struct process *find_process(__u32 pid)
{
	return bpf_map_lookup_elem(&processes, &pid);
}

/* Unless this returns NULL, end() must follow. */
static __always_inline struct scratch *begin(enum cause cause, struct task_struct *task)
{
	struct scratch *s = scratch_at(claim_slot(cause == CAUSE_SCAN ? SCAN_SLOT : SCAN_SLOT + 1));

	if (!s)
		return NULL;
	if (!load_settings(s)) {
		end(s);
		return NULL;
	}
	s->cause = cause;
	s->defers = false;
	s->task = address_of(task);
	s->pid = task->tgid;
	return s;
}

/* Linux 6.1 takes no part of a global function's argument as a map key or value. */
static __always_inline struct scratch *as_map_value(struct scratch *s)
{
	return s ? scratch_at(s->slot) : NULL;
}
