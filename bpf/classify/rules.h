/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* The compiled rules. Every key holds a generation: the daemon writes a whole new one, makes it
 * current in one store, and then deletes the old one. */
#pragma once

#include "growing.h"

enum capacity {
	MAX_HIERARCHIES = 16,
	MAX_GROUPS = 128,
	MAX_NESTED_PREFIXES = 16,
	/* 64 filters and none, each with and without ignore_rt. */
	MAX_CHAIN = 130,
	/* Two generations of 32,768 rules. */
	MAX_RULES = 65536,
	NAME_BYTES = 256,
	NAME_BITS_LOG2 = 18,
	PROGRAM_BYTES = 64,
	/* In id_ranges, a class that has every uid which some rule names. */
	NAMED_USERS = 0x7fffffff,
};

enum rule_flag {
	RULE_IGNORE = 1 << 0,
	RULE_REAL_TIME_ONLY = 1 << 1,
	RULE_INHERIT = 1 << 2,
	/* What the destination depends on. */
	RULE_BY_UID = 1 << 3,
	RULE_BY_GID = 1 << 4,
	RULE_BY_PID = 1 << 5,
	RULE_BY_PROGRAM = 1 << 6,
	/* On the unified tree, anywhere in the user's own slice will do. */
	RULE_SLICE = 1 << 7,
};

enum id_kind {
	KIND_USER = 1,
	KIND_GROUP
};

/* A rule as the matcher needs it. An order of 0 is no rule. */
struct candidate {
	__u64 rule_id;
	__u32 order;
	__u32 line;
	/* Rules that place alike share a key in `destinations`: the order of the first of them. */
	__u32 destination;
	/* Where to go on in `chains` if this rule's condition fails. */
	__u32 next;
	/* A bit for each slot of settings.hierarchy_ids that the rule places in. */
	__u16 hierarchies;
	__u8 flags;
	/* 1 + the bit in cgroup_facts.filters that must be set. */
	__u8 filter;
};

/* The rules for one program name, path or prefix; class 0 has those that name no program. */
struct class
{
	struct candidate anyone;
	__u32 shorter_prefix;
	__u32 first_group_order;
	bool has_users, has_user_ranges, has_groups, has_group_ranges;
};

struct settings {
	__u64 only_under;
	struct class no_program;
	/* The loaded copy of these programs that may act: two are attached during an upgrade. */
	__u32 owner;
	__u32 daemon_pid;
	__u32 hierarchy_count;
	__u32 hierarchy_ids[MAX_HIERARCHIES];
	bool has_names, has_name_prefixes, has_paths, has_path_prefixes;
	bool needs_program, has_inherit, has_filters;
	/* Every rule names a program in full, so what the bitmap stops matches nothing. */
	bool sieve_decides;
};

struct control {
	__u32 generation;
	/* Whether any process has been sticky or has inherited a rule. */
	bool has_holds;
	/* Decisions that found the ring or a map full. */
	__u64 ring_full, map_full;
	/* By the parity of the generation. */
	struct settings settings[2];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct control);
} control SEC(".maps");

struct rule_key {
	__u64 rule_id;
	__u64 generation;
};

struct rule {
	struct candidate match;
	char file[64];
	char text[128];
};

GROWING_HASH(rules, struct rule_key, struct rule, MAX_RULES);

struct hits {
	__u64 hits;
};

/* By rule id alone, so that counts survive a reload. */
GROWING_HASH(rule_hits, __u64, struct hits, MAX_RULES);

struct name_key {
	__u32 generation;
	char name[NAME_BYTES];
};

/* A trie's key holds 256 bytes at most, hence the short generation. */
struct prefix_key {
	__u32 bits;
	__u8 generation;
	char prefix[NAME_BYTES - 1];
};

struct class_ref {
	__u32 class;
};

/* A path has up to four spellings. */
GROWING_HASH(names, struct name_key, struct class_ref, 2 * MAX_RULES);
SPARSE_MAP(prefixes, BPF_MAP_TYPE_LPM_TRIE, 4 * MAX_RULES, struct prefix_key, struct class_ref);

/* A bit for the end of each key in `names`, by the parity of the generation. Most programs
 * are in no rule, and this spares them the lookups and the building of their path. */
struct name_bitmap {
	__u64 words[(1 << NAME_BITS_LOG2) / 64];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 2);
	__type(key, __u32);
	__type(value, struct name_bitmap);
} sieves SEC(".maps");

struct index_key {
	__u32 generation;
	__u32 index;
};

GROWING_HASH(classes, struct index_key, struct class, 2 * MAX_RULES);
GROWING_HASH(chains, struct index_key, struct candidate, MAX_RULES / 2);

struct id_key {
	__u32 generation;
	__u32 class;
	enum id_kind kind;
	__u32 id;
};

struct range_key {
	__u32 bits;
	__u32 generation;
	__u32 class;
	enum id_kind kind;
	__be32 first_id_be;
};

GROWING_HASH(ids, struct id_key, struct candidate, 2 * MAX_RULES);
SPARSE_MAP(id_ranges, BPF_MAP_TYPE_LPM_TRIE, 64 * MAX_RULES, struct range_key, struct candidate);
