//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Matches processes against cgrules.conf. Each file builds on those before it. */

#include "state.h"

#include "name_bitmap.c"
#include "names.c"
#include "position.c"
#include "match.c"
#include "express.c"
#include "units.c"
#include "queue.c"
#include "throttling.c"
#include "outcome.c"
#include "hooks.c"
#include "scan.c"

/* Types that only Go reads have to be used once to reach the object's BTF. */
const struct listed *listed_type;
const enum rule_flag *rule_flag_type;
const enum capacity *capacity_type;

char LICENSE[] SEC("license") = "Dual MIT/GPL";
