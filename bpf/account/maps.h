/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* The maps, and the types that the daemon shares with the programs. */
#pragma once
#include "growing.h"
#include "kernel.h"
#include "resources.h"
#include "userns.h"

#define MAX_DEPTH 8    /* levels of the cgroup tree that have totals, the root included */
#define MAX_CLASSES 64 /* of one user, the default class included */
#define FEW_CLASSES 7
#define MAX_LIMITS 16 /* on one resource of one subject */
#define MAX_LATCHES 16
#define MAX_UID_RANGES 32
#define DEFAULT_CLASS 0xffffffff
#define ROOT_CGROUP 1
#define NAMESPACE_BIT (1U << 31)
/* In the containers of root's runtimes a uid is charged with these bits, so that it is no user of the host's.
 */
#define CONTAINER_UIDS 0xe0000000
#define IN_CONTAINER(uid) ((uid) << 4 >> 4 | CONTAINER_UIDS)
#define IS_IN_CONTAINER(uid) ((uid) >> 28 == CONTAINER_UIDS >> 28)
#define IS_ROOT(uid) (!(uid) || (uid) == CONTAINER_UIDS)
#define RING_BYTES (1 << 19)
#define MILLISECOND 1000000LL
#define SECOND 1000000000LL
#define CACHE_LINE 64
#define BIT(n) (1ULL << (n))

#define NUM_RESOURCES RLIMITS
#define AMOUNT(usage, resource) (((__s64 *)&(usage))[resource])

/* The anonymous pages that a process has taken itself, and so are in no other's amount. */
#define PRIVATE PCPU

/* What a process takes along to a new owner. */
#define EACH_HELD(X) EACH_HELD_RESOURCE(X) X(PRIVATE)

#define OR_BIT(resource) | BIT(resource)
#define HELD_RESOURCES (0 EACH_HELD(OR_BIT))
#define OBJECT_RESOURCES (0 EACH_OF_OBJECTS(OR_BIT))
#define MAPPING_RESOURCES (0 EACH_MAPPED(OR_BIT))
#define PAGE_RESOURCES (0 EACH_PAGED(OR_BIT))
#define FORK_RESOURCES (0 EACH_FORKED(OR_BIT))
#define IO_RESOURCES (0 EACH_OF_IO(OR_BIT))

enum kind {
	PROCESS = 1,
	USER,
	LOGINCLASS,
	JAIL
};

struct subject {
	enum kind kind;
	__u32 id; /* a process's rule set or pid, a uid, a gid, or a cgroup's inode number */
};

/* With more than a few, the last gid gives way to the key of a class_list. */
struct classes {
	__u32 count;
	__u32 gids[FEW_CLASSES];
};

/* It never changes, so a copy of its key is as good as a copy of it. */
struct class_list {
	__u32 gids[MAX_CLASSES];
};

/* Classes that are ranges of uids. Each has a number in place of a gid. */
struct uid_ranges {
	__u32 count;
	struct uid_range {
		__u32 first, last, class;
	} ranges[MAX_UID_RANGES];
};

/* The totals of a user, class or jail. What is added to a user is added to the user's classes. */
struct account {
	struct bpf_spin_lock lock;
	struct classes classes;
	__u64 opened_ns;
	struct usage usage;
};

/* Who pays. With no jail at all, it is nobody. */
struct owner {
	__u32 uid;
	__u32 uncounted; /* bit N: jails[N] has no account; bit MAX_DEPTH: the user has none */
	__u32 jails[MAX_DEPTH];
};

/* What one CPU has yet to add to a user and the user's classes, or to a jail and those above it. */
struct batch {
	struct bpf_spin_lock lock;
	struct subject subject; /* a kind of 0 while it is not in use */
	struct owner owner;
	struct usage usage;
};

/* For users and for jails. The spare batch keeps two CPUs off one cache line. */
enum batch_layout {
	BATCH_WAYS = 8,
	BATCHES_PER_CPU = 2 * BATCH_WAYS + 1
};

struct identity {
	__u64 key; /* in the processes map */
	__u64 start_ns;
	__u32 pid, euid;
	__u32 ipc_namespace, mount_namespace;
	char comm[16];
	bool exempt;
};

/* What a pass reports of each process. */
struct sample {
	struct owner owner;
	struct usage usage;
	struct identity identity;
};

/* A process or an object: both begin like this. */
struct holder {
	struct bpf_spin_lock lock;
	__u32 retired;
	struct owner owner;
	struct usage usage;
};

struct process {
	struct bpf_spin_lock lock;
	__u32 retired;
	struct sample sample;
	__u32 threads; /* entries of the threads map that refer to it */
	bool borrows_memory;
	bool reported_stale;
	__u16 files_claimed; /* when it last asked for a descriptor, by file_clock(); or 0 */
	__u64 paused_until_ns;
	__u64 pause_asked_ns;
	__u64 claimed_ns;           /* when it last asked for a mapping */
	__u64 unshaped_until_ns;    /* its rlimits may not fit its owner yet */
	__u32 latched[MAX_LATCHES]; /* rules that fired and have not seen it back within the amount */
};

enum call {
	CALL_OTHER,
	CALL_MMAP,
	CALL_MPROTECT,
	CALL_MLOCK,
	CALL_REFUSED
};

struct thread {
	__u64 process;
	/* The kernel's counters, as far as they have been charged. */
	__u64 cpu_ns, read_bytes, write_bytes, read_calls, write_calls;
	/* A hook that sees the size of a request notes it here for the hook that can refuse it. */
	__u64 request;
	enum call call;
	__u8 unclaimed_files;
	bool opening;
	bool counted;
};

/* All that is kept of a process that no rule covers, until it needs a record. */
struct birth {
	struct bpf_spin_lock lock;
	bool shares_memory, exited, reported_stale;
	__u64 task;   /* 0 while the slot is free */
	__u64 cpu_ns; /* as far as it has been charged */
	struct owner owner;
};

/* The names of fields and enums are part of a pinned map's layout: to change one loses what the map has. So a
 * TICKET is a reservation, to RESHAPE is to call setrlimit, and what is "claimed" has passed a try_charge. */
enum holder_kind {
	HOLDER_PROCESS,
	HOLDER_QUEUE,
	HOLDER_SEMAPHORES,
	HOLDER_SEGMENT,
	HOLDER_PTY,
	/* Reservations, by task: for an object that it is making, and for itself before it exists. */
	HOLDER_OBJECT_TICKET,
	HOLDER_FORK_TICKET,
};

struct holder_key {
	enum holder_kind kind;
	__u32 space; /* an IPC namespace, or a devpts device */
	__u64 id;
};

/* Something that stays charged to its creator. */
struct object {
	struct bpf_spin_lock lock;
	__u32 retired;
	struct owner owner;
	struct usage usage;
	__u64 born_ns;
	__u64 queue; /* its struct msg_queue, once a hook has seen it */
};

/* What the daemon found out about an object. */
struct edit {
	struct owner owner;
	struct usage usage;
	__u64 seen_ns;
	bool gone;
};

enum action {
	DENY = 1,
	NOTIFY,
	SIGNAL,
	THROTTLE,
	RESHAPE
};

/* Beside a limit's signal, while some jail is exempt on its resource. */
#define BY_PATTERN (1 << 8)

struct limit {
	__u64 amount; /* times are in nanoseconds, and pcpu in nanoseconds a second */
	__u32 rule;
	enum action action;
	enum kind per;
	__u32 signal;
};

struct limit_key {
	struct subject subject;
	enum resource resource;
};

struct limit_list {
	__u32 count;
	struct limit limits[MAX_LIMITS];
};

struct rule {
	char text[128];
	__u64 matches;
	__u64 reported_ns;
};

/* Containers share their uids, so for those it is IN_CONTAINER of the cgroup. */
struct tally_key {
	__u32 rule, uid;
};

/* One user's share of a rule's matches, so that another's storm neither hides nor swells it. */
struct tally {
	__u64 matches;
	__u64 reported_ns;
};

struct name {
	char name[64];
};

/* In place of a kind: the rules that a cgroup gets by its name, before the daemon has seen it. */
#define JAIL_NAME 5

enum name_space {
	/* Lower ones are the depth of a path. */
	TOP_LEVEL_NAMES = MAX_DEPTH,
	UNIT_NAMES
};

/* A whole name is matched with its NUL, and a pattern without. */
struct jail_name {
	__u32 bits;
	__u8 space;
	char text[255];
};

/* The ids of the JAIL_NAME that its path matches, and of the one that its last part does. */
struct new_jail {
	__u32 names[2];
};

/* The start of a cgroup's name, padded with NULs. */
struct unit_name {
	__u64 words[2];
};

struct jail_path {
	char text[256];
};

struct meter_key {
	__u32 rule;
	struct subject holder;
	__u32 birth; /* tells apart the processes that have had one pid */
};

struct meter {
	__s64 paid_ns; /* when what has been used will have been earned */
	__s64 second_ns, this_second, last_second;
};

/* What is known of the memory or swap of a user, class or jail, beside its account. */
struct memory_usage {
	__s64 use, sum; /* at the daemon's last look: really, and in the account */
	__u64 until_ns; /* how long that look is recent */
	__s64 unmapped; /* at most this much of its cgroup's memory is in no process's RSS */
	bool of_cgroup;
};

/* A process's growth under a rule on the memory of several. */
struct inquiry {
	__u64 asked_ns;
	__s64 untold;
	__s64 filed;     /* what it has put in tmpfs */
	__s64 confirmed; /* the use that the daemon found to be over the amount */
	__u64 confirmed_until_ns;
};

struct process_id {
	__u64 start_ns;
	__u32 pid, padding;
};

struct saved_rlimit {
	__u64 soft, hard;
	__u64 applied, applied_before; /* a fork can copy the one and then find the other here */
};

/* What the daemon gave a process, and a fork passes on. */
struct process_limits {
	__u32 rule_set;
	__u32 saved; /* a bit for each of rlimits */
	struct saved_rlimit rlimits[NUM_RLIMITS];
};

/* Processes that have ended since the last sample of the history. One that it may have seen is kept apart. */
struct ended_key {
	struct owner owner;
	char comm[16];
	struct process_id seen;
};

struct ended {
	__s64 count;
	__s64 flows[NUM_RESOURCES - PCPU]; /* the totals behind the rates */
	__s64 peak;                        /* the most memory that one of them had */
};

/* The resource has entries in the exemptions map. */
#define EXEMPTS 1
/* A rule on it looks at a total that has processes which the rule does not cover. */
#define LOOKS_WIDER (1 << 5)

struct settings {
	__u64 scope; /* the v2 cgroup outside which processes are ignored, or 0 */
	__u32 scope_level;
	__u32 jail_hierarchy;
	__u32 jail_controller; /* finds the task's cgroup, if that hierarchy is v1 */
	__u32 page_size;
	__u32 daemon_pid;
	bool dry_run;
	bool sees_reaping;
	bool has_classes, has_jails;
	bool expire_users;             /* for sync_users: drop those who hold nothing */
	bool review;                   /* for a pass: the rules have changed */
	__u8 ruled[NUM_RESOURCES + 1]; /* a bit for each kind of subject that has a rule; and those two */
};

/* What the programs write, apart from totals. */
struct status {
	__u64 accounts_full, processes_full, threads_full, objects_full, heritage_full, events_lost;
	__u64 reported_ns;
	__u64 daemon_inode;
	__u32 daemon_device;
};

enum event_kind {
	EVENT_MATCH,     /* nothing is left to do but tell */
	EVENT_DENIAL,    /* the same, but only some are sent: the rule has the count */
	EVENT_SIGNAL,    /* the daemon sends it */
	EVENT_PAUSE,     /* until the time in detail */
	EVENT_MEMORY,    /* it grew past a memoryuse:deny */
	EVENT_NEAR,      /* it may do so soon; very soon if detail is 1 */
	EVENT_SETRLIMIT, /* its rlimits need another look */
	EVENT_HEADROOM,  /* so do those of all who share the total */
	EVENT_STALE,     /* a pass is needed */
	EVENT_USER,      /* a new account needs its classes */
	EVENT_CGROUP,    /* one was made or removed */
	EVENT_FAILURE,   /* a counter of struct status went up */
	EVENT_THREADS,   /* the pids controller holds a jail's processes, and its threads have changed */
	EVENT_GROWTH,    /* by detail bytes, and the subject may be over the amount */
	EVENT_STOP,      /* the container that is the subject has been told to end */
};

struct event {
	enum event_kind kind;
	__u32 rule;
	struct subject subject;
	struct identity identity;
	__u32 ruid, jail;
	__s64 usage;
	__u64 detail;
};

#define HASH(map, key_type, value_type, capacity)                                                            \
	SPARSE_MAP(map, BPF_MAP_TYPE_HASH, capacity, key_type, value_type)

#define LRU(map, key_type, value_type, capacity)                                                             \
	struct {                                                                                             \
		__uint(type, BPF_MAP_TYPE_LRU_HASH);                                                         \
		__uint(max_entries, capacity);                                                               \
		__type(key, key_type);                                                                       \
		__type(value, value_type);                                                                   \
	} map SEC(".maps")

#define SINGLE(map, value_type)                                                                              \
	struct {                                                                                             \
		__uint(type, BPF_MAP_TYPE_ARRAY);                                                            \
		__uint(max_entries, 1);                                                                      \
		__type(key, __u32);                                                                          \
		__type(value, value_type);                                                                   \
	} map SEC(".maps")

/* Preallocated: a move between cgroups opens several accounts with interrupts off, and the
 * kernel's allocator for maps cannot refill then. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 1 << 15);
	__type(key, struct subject);
	__type(value, struct account);
} accounts SEC(".maps");

/* Preallocated too: it grows in a softirq. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 1 << 13);
	__type(key, struct ended_key);
	__type(value, struct ended);
} endings SEC(".maps");

/* The daemon sets the size. A per-CPU map could have no lock, which a pass on another CPU needs. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, BATCHES_PER_CPU);
	__type(key, __u32);
	__type(value, struct batch);
} batches SEC(".maps");

/* By pid, modulo the size. A process whose slot is taken gets a record at once. */
#define BIRTH_SLOTS 4096

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, BIRTH_SLOTS);
	__type(key, __u32);
	__type(value, struct birth);
} births SEC(".maps");

/* Keyed by the address of the signal_struct and of the task_struct: unlike a pid, neither is
 * reused before its entry is gone, and neither changes when a thread calls exec. */
HASH(processes, __u64, struct process, 1 << 17);
HASH(threads, __u64, struct thread, 1 << 18);
HASH(objects, struct holder_key, struct object, 1 << 16);
/* Apart from the objects, of which one user can make any number. */
HASH(fork_reservations, __u64, struct object, 1 << 14);
HASH(edits, struct holder_key, struct edit, 1 << 10);
HASH(heritage, struct process_id, struct process_limits, 1 << 17);
/* The least anonymous memory that a process has had since its fork, until it calls exec. */
HASH(inherited, struct process_id, __s64, 1 << 16);
HASH(memory_usages, struct limit_key, struct memory_usage, 1 << 14);
GROWING_HASH(limits, struct limit_key, struct limit_list, 1 << 17);
HASH(exemptions, struct limit_key, bool, 1 << 14);
GROWING_HASH(rules, __u32, struct rule, 1 << 17);
HASH(members, __u32, struct classes, 1 << 16);
HASH(class_lists, __u32, struct class_list, 1 << 14);
HASH(named_users, __u32, bool, 1 << 15);
HASH(named_classes, __u32, struct name, 1 << 12);
HASH(named_jails, __u32, struct name, 1 << 14);
HASH(new_jails, __u32, struct new_jail, 1 << 12);
/* A Kubernetes namespace has no cgroup. Its jail is put just above each of its pods, by the pod's. */
HASH(pod_namespaces, __u32, __u32, 1 << 12);
HASH(node_units, struct unit_name, bool, 32);
SPARSE_MAP(jail_names, BPF_MAP_TYPE_LPM_TRIE, 1 << 18, struct jail_name, __u32);
SINGLE(uid_ranges, struct uid_ranges);
SINGLE(settings, struct settings);
SINGLE(status, struct status);

/* Preallocated, because it grows under the scheduler's lock. An idle meter holds no debt. */
LRU(meters, struct meter_key, struct meter, 1 << 14);
LRU(inquiries, struct meter_key, struct inquiry, 1 << 12);
LRU(tallies, struct tally_key, struct tally, 1 << 12);
/* An event can be read after its cgroup has gone. */
LRU(gone_jails, __u32, struct jail_path, 1 << 9);
/* By pid, the unshaped_until_ns that a process had when the daemon last set its rlimits. */
LRU(rlimits_set, __u32, __u64, 1 << 10);
LRU(object_counts, __u32, __s64, 1 << 10);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, RING_BYTES);
} events SEC(".maps");

/* Which of a hook's entries a task last passed on this CPU: see internal/pins/spares.go. */
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64[2]);
} turns SEC(".maps");

/* Since when every fork should have met deny_fork, if the kernel can skip that; or 0. */
__u64 forks_checked_since_ns;
/* For a review: a bit for the id of each new rule. An old one that shares a bit may tell of more processes.
 */
#define REVIEW_WORDS 512
__u64 reviewed_rules[REVIEW_WORDS];
/* Until when a pass should act on confirmed usage. */
__u64 confirmations_until_ns;
/* Entries of the objects map, and jails in the accounts map. The daemon gives the first values. */
__s64 object_count, jail_count;
/* Whether EVENT_THREADS is wanted. */
bool announces_threads;

/* Gives the type to bpf2go. */
const struct event *event_type __attribute__((unused));
const enum batch_layout *batch_layout_type __attribute__((unused));
const enum name_space *name_space_type __attribute__((unused));

/* The first value of a new entry; the stack has no room for one. */
static const __u64 blank[sizeof(struct process) / sizeof(__u64)];

static __always_inline void *single(void *map)
{
	__u32 zero = 0;

	return bpf_map_lookup_elem(map, &zero);
}

#define FAILED_TURN 255

/* Fails a call. No later entry of the hook runs then, so the next call must find this one over. */
static __always_inline int refuse(int error)
{
	__u64 *turn = single(&turns);

	if (turn)
		*turn = bpf_get_current_task() + FAILED_TURN;
	return -error;
}

/* Keeps an index where the verifier can see its bound. */
#define IN_RANGE(index, size)                                                                                \
	({                                                                                                   \
		barrier_var(index);                                                                          \
		(index) < (size);                                                                            \
	})
