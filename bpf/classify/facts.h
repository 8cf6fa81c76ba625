/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* What the daemon has found out for the matcher. An entry that is missing costs an event, after
 * which the daemon supplies it. */
#pragma once

#include "rules.h"

struct member_key {
	__u32 generation;
	__u32 uid;
};

/* The user's groups in NSS, as far as rules name them. */
struct membership {
	__u32 count;
	__u32 gids[MAX_GROUPS];
};

SPARSE_MAP(members, BPF_MAP_TYPE_HASH, 32768, struct member_key, struct membership);

/* A cgroup id for each slot of settings.hierarchy_ids. */
struct position {
	__u64 cgroup_ids[MAX_HIERARCHIES];
};

/* Values that the rule's destination does not use are zero. */
struct destination_key {
	__u32 generation;
	__u32 destination;
	__u32 uid, gid, pid;
	char program[PROGRAM_BYTES];
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 16384);
	__type(key, struct destination_key);
	__type(value, struct position);
} destinations SEC(".maps");

struct cgroup_facts_key {
	struct position position;
	__u64 generation;
};

/* What the paths of a position mean to --leave and to the filters of ignore rules. */
struct cgroup_facts {
	__u64 filters;
	bool leave;
	/* A move on the unified tree needs an entry in `may_leave`. */
	bool in_unit;
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 4096);
	__type(key, struct cgroup_facts_key);
	__type(value, struct cgroup_facts);
} origins SEC(".maps");
