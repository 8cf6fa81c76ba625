//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Rules on the memory or swap of several processes.
 *
 * An account sums their RSS, in which a shared page counts many times, so real use is at most that
 * and what tmpfs holds. It is at least the sum of their private memory. Where the amount lies
 * between the two, the daemon is asked to look, and confirms the usage to those who grew. */

/* Such a process is never refused, so that its owner can still log in and end the large one. */
#define SMALL_PROCESS (8 << 20)
/* What any process may have mapped of programs and libraries. */
#define USUAL_LIBRARIES (16 << 20)
#define HUGE_PAGE (2 << 20)
#define INQUIRY_INTERVAL_NS (2 * MILLISECOND)

static __always_inline struct memory_usage *memory_usage_of(struct charge *charge)
{
	struct limit_key key = {charge->subject, charge->resource};

	return bpf_map_lookup_elem(&memory_usages, &key);
}

/* Pages of tmpfs are sampled, so each sample stands for twice its share. */
__noinline __s64 most_in_use(struct charge *charge)
{
	struct memory_usage *found;

	if (!charge)
		return 0;
	struct limit_key key = {charge->subject, charge->resource};

	if (charge->how & FILED && !bpf_map_lookup_elem(&memory_usages, &key))
		bpf_map_update_elem(&memory_usages, &key, blank, BPF_NOEXIST);
	if (!(found = bpf_map_lookup_elem(&memory_usages, &key)))
		return charge->total;
	if (charge->how & FILED)
		__sync_fetch_and_add(&found->unmapped, charge->how & HUGE ? HUGE_PAGE : 2 * RESIDENT_STEP);
	return charge->total + found->unmapped;
}

/* A request cannot wait for that, so it is also checked by a recent look. */
__noinline __s64 least_in_use(struct charge *charge)
{
	struct account *account;
	struct memory_usage *found;

	if (!charge)
		return 0;
	struct subject subject = charge->subject;
	__s64 least = charge->own;

	if (charge->resource == MEMORYUSE)
		least =
		    (account = bpf_map_lookup_elem(&accounts, &subject)) ? account->usage.private_bytes : 0;
	if (charge->how & TRY_CHARGE && (found = memory_usage_of(charge)) && !found->of_cgroup &&
	    found->until_ns > bpf_ktime_get_boot_ns()) {
		__s64 seen = found->use - (found->sum > charge->total ? found->sum - charge->total : 0);

		least = seen > least ? seen : least;
	}
	return least < charge->total ? least : charge->total;
}

/* Clearly so, since one look can find a little less than another. */
__noinline int was_seen_within(struct charge *charge, __u64 amount)
{
	struct memory_usage *found;

	return charge && (found = memory_usage_of(charge)) && found->use <= amount - amount / 8 &&
	       found->until_ns > bpf_ktime_get_boot_ns();
}

__noinline int is_small(__u64 key)
{
	struct process *process = process_at(key);

	if (!process)
		return true;
	struct usage *usage = &process->sample.usage;
	__s64 mapped = usage->memoryuse - USUAL_LIBRARIES;

	return (mapped > usage->private_bytes ? mapped : usage->private_bytes) + usage->swapuse <=
	       SMALL_PROCESS;
}

static __always_inline __s64 tmpfs_growth(struct charge *charge)
{
	return !(charge->how & FILED) ? 0 : charge->how & HUGE ? HUGE_PAGE : RESIDENT_STEP;
}

/* Returns the use that the daemon found, once, or 0. */
__noinline __s64 take_confirmed_usage(struct charge *charge, __u32 rule)
{
	struct inquiry *inquiry;
	__s64 use;

	if (!charge)
		return 0;
	struct meter_key key = meter_key_of(charge, rule, true);

	if (charge->how & FILED && !bpf_map_lookup_elem(&inquiries, &key))
		bpf_map_update_elem(&inquiries, &key, blank, BPF_NOEXIST);
	if (!(inquiry = bpf_map_lookup_elem(&inquiries, &key)))
		return 0;
	inquiry->filed += tmpfs_growth(charge);
	if (!(use = inquiry->confirmed))
		return 0;
	inquiry->confirmed = 0;
	return inquiry->confirmed_until_ns > bpf_ktime_get_boot_ns() ? use : 0;
}

/* A child has taken nothing yet. A new rule that only tells looks at everyone. */
static __always_inline __s64 growth(struct charge *charge, struct limit *limit)
{
	if (charge->how & REVIEW)
		return limit->action == NOTIFY ? RESIDENT_STEP : 0;
	if (charge->resource == MEMORYUSE && is_in_pass())
		return 0;
	if (charge->how & COPIED)
		return RESIDENT_STEP / 2;
	if (charge->delta > 0 && (charge->delta != charge->own || charge->resource == SWAPUSE))
		return charge->delta;
	return tmpfs_growth(charge);
}

/* Returns the growth that the daemon has not been told of, if it is time to tell it, or else -1. */
__noinline __s64 note_growth(struct charge *charge, __u32 rule, __s64 bytes)
{
	__u64 now = bpf_ktime_get_boot_ns();
	struct inquiry *inquiry;

	if (!charge)
		return -1;
	struct meter_key key = meter_key_of(charge, rule, true);

	if (!bpf_map_lookup_elem(&inquiries, &key))
		bpf_map_update_elem(&inquiries, &key, blank, BPF_NOEXIST);
	if (!(inquiry = bpf_map_lookup_elem(&inquiries, &key)))
		return bytes;
	inquiry->untold += bytes;
	if (now - inquiry->asked_ns < INQUIRY_INTERVAL_NS)
		return -1;
	inquiry->asked_ns = now;
	bytes = inquiry->untold;
	inquiry->untold = 0;
	return bytes;
}

static __always_inline void inquire(struct charge *charge, struct limit *limit)
{
	__s64 bytes = growth(charge, limit);

	if ((bytes || charge->how & TRY_CHARGE) && (bytes = note_growth(charge, limit->rule, bytes)) >= 0)
		report(charge, limit->rule, EVENT_GROWTH, bytes);
}

/* Replaces the sum in charge->total, and reports whether the rule can be checked by the result. */
static __always_inline bool find_real_use(struct charge *charge, struct limit *limit)
{
	__s64 use;

	if (charge->total == UNKNOWN ||
	    (charge->how & TRY_CHARGE && (limit->action != DENY || is_small(charge->actor))))
		return false;
	if (!(charge->how & TRY_CHARGE) && (use = take_confirmed_usage(charge, limit->rule))) {
		charge->total = use;
		return charge->confirmed = true;
	}
	bool within = most_in_use(charge) <= (__s64)limit->amount;

	charge->total = least_in_use(charge);
	if (within || (charge->total > (__s64)limit->amount && charge->delta > 0))
		return true;
	inquire(charge, limit);
	return charge->total > (__s64)limit->amount || limit->action == DENY ||
	       was_seen_within(charge, limit->amount);
}
