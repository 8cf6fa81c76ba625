//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Accounting and enforcement of rctl rules. Each file builds on those before it. */
#include "maps.h"

#include "report.c"
#include "quotas.c"
#include "accounts.c"
#include "containers.c"
#include "owners.c"
#include "enforce.c"
#include "meters.c"
#include "sharing.c"
#include "limits.c"
#include "coverage.c"
#include "batches.c"
#include "charge.c"
#include "pages.c"
#include "measure.c"
#include "threads.c"
#include "records.c"
#include "births.c"
#include "processes.c"
#include "jails.c"
#include "endings.c"
#include "exits.c"
#include "pass.c"
#include "forks.c"
#include "files.c"
#include "memory.c"
#include "rates.c"
#include "objects.c"

char LICENSE[] SEC("license") = "Dual MIT/GPL";
