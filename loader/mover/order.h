/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* What the classifier's BPF programs and the express threads both know. */
#pragma once

#define ORDER_SLOTS 16
/* Room for a value of the map `pending`. */
#define DECISION_BYTES 640
/* Where that has two bytes which are 0 unless someone else has moved the process since. */
#define DECISION_TAKEN_AT 38

/* A move that needs nothing but the writes. It begins with its key in `pending`. */
struct move_order {
	__u64 pid, seen_ns;
	__u64 generation;
	/* The cgroup to enter in each hierarchy, or 0. */
	__u64 cgroup_ids[ORDER_SLOTS];
};
