/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Hash maps that grow with the rules. A hash map takes memory for its capacity, and cannot be resized, so
 * programs reach it through a holder in which the daemon can put a larger one: see internal/pins. */
#pragma once

#include "base.h"

#define GROWING_HASH(name, key_type, value_type, ceiling)                                                    \
	SPARSE_MAP(name, BPF_MAP_TYPE_HASH, ceiling, key_type, value_type);                                  \
	struct {                                                                                             \
		__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);                                                    \
		__uint(max_entries, 1);                                                                      \
		__type(key, __u32);                                                                          \
		__type(value, __u32);                                                                        \
	} name##_holder SEC(".maps")

/* Not on the stack, of which the longest chains of calls have none to spare. */
static const __u32 only_slot;

#define LOOK_UP_GROWING(name, key)                                                                           \
	({                                                                                                   \
		void *held = bpf_map_lookup_elem(&name##_holder, &only_slot);                                \
		held ? bpf_map_lookup_elem(held, key) : NULL;                                                \
	})
