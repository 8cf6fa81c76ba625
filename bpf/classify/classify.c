//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Matches processes against cgrules.conf. docs/architecture.md explains the whole. */

#include "scan.h"

/* Types that only Go reads have to be used once to reach the object's BTF. */
const struct listed *listed_type;
const enum rule_flag *rule_flag_type;
const enum capacity *capacity_type;

char LICENSE[] SEC("license") = "Dual MIT/GPL";
