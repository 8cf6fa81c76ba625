//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* The rates that rules are compared with. */

/* A meter may run this far ahead before the process is paused. One that was idle starts with a
 * credit, and one in use makes up for a second, such as that of a late thaw. */
#define CPU_SLACK_NS (40 * MILLISECOND)
#define IO_SLACK_NS (100 * MILLISECOND)
#define CREDIT_NS (100 * MILLISECOND)
/* Ten years, which only keeps the sums from wrapping. */
#define MAX_DEBT_NS (3650LL * 24 * 3600 * SECOND)

static __always_inline struct meter_key meter_key_of(struct charge *charge, __u32 rule, bool of_actor)
{
	struct meter_key key = {.rule = rule, .holder = charge->subject};
	struct process *actor;

	if ((of_actor || charge->subject.kind == PROCESS) && (actor = process_at(charge->actor))) {
		key.holder = (struct subject){PROCESS, actor->sample.identity.pid};
		key.birth = actor->sample.identity.start_ns;
	}
	return key;
}

static __always_inline struct meter *find_meter(struct charge *charge, __u32 rule, bool of_actor)
{
	struct meter_key key = meter_key_of(charge, rule, of_actor);
	struct meter *meter;

	if ((meter = bpf_map_lookup_elem(&meters, &key)))
		return meter;
	bpf_map_update_elem(&meters, &key, blank, BPF_NOEXIST);
	return bpf_map_lookup_elem(&meters, &key);
}

/* The time that a rate of `amount` takes to earn `used`. */
static __always_inline __s64 time_to_earn(__u64 used, __u64 amount)
{
	if (!used)
		return 0;
	if (!amount || used / amount >= MAX_DEBT_NS / SECOND)
		return MAX_DEBT_NS;
	__u64 rest = used % amount;

	return used / amount * SECOND +
	       (rest < 1ULL << 33 ? rest * SECOND / amount : rest / (amount / 1000) * MILLISECOND);
}

/* Reports whether a new second has begun. */
static __always_inline bool add_to_meter(struct meter *meter, __s64 now, __s64 delta)
{
	bool begins = now - meter->second_ns >= SECOND;

	if (begins) {
		meter->last_second = now - meter->second_ns < 2 * SECOND ? meter->this_second : 0;
		meter->this_second = 0;
		/* By the clock, so that two rules with one amount cross together. */
		meter->second_ns = now - (__u64)now % SECOND;
	}
	__sync_fetch_and_add(&meter->this_second, delta);
	return begins;
}

/* CPU time arrives a tick at a time, so one busy thread can seem to pass 100%. */
static __always_inline bool passes_rate(struct charge *charge, struct limit *limit, __u64 used)
{
	return used > limit->amount + (charge->resource == PCPU ? limit->amount / 50 : 0);
}

/* Whether the actor has used, in a second in which the amount is passed, at least half as much as
 * the process that used most. A meter that pauses nobody keeps that most in paid_ns. */
__noinline int causes_rate(struct charge *charge, struct limit *limit)
{
	struct meter *shared, *own;

	if (!charge || !limit || !(shared = find_meter(charge, limit->rule, false)))
		return false;
	if (limit->per == PROCESS)
		return passes_rate(charge, limit, shared->this_second);
	if (!(own = find_meter(charge, limit->rule, true)))
		return false;
	add_to_meter(own, shared->second_ns, charge->delta);
	if (own->this_second > shared->paid_ns)
		shared->paid_ns = own->this_second;
	return passes_rate(charge, limit, shared->this_second) && 2 * own->this_second >= shared->paid_ns;
}

/* Runs a rule's meter, which leaves the rate in charge->total. For an action that holds the rate
 * it returns until when the process must pause, or 0; for any other, whether the rate is over. */
__noinline __s64 run_meter(struct charge *charge, struct limit *limit)
{
	__s64 now = bpf_ktime_get_boot_ns();
	struct meter *meter;

	if (!charge || !limit || !(meter = find_meter(charge, limit->rule, false)))
		return 0;
	bool only_tells = limit->action == NOTIFY || limit->action == SIGNAL;

	if (add_to_meter(meter, now, charge->delta) && only_tells)
		meter->paid_ns = 0;
	charge->total = meter->this_second > meter->last_second ? meter->this_second : meter->last_second;
	if (only_tells)
		return passes_rate(charge, limit, charge->total);

	if (meter->paid_ns < now - SECOND)
		meter->paid_ns = now - CREDIT_NS;
	__sync_fetch_and_add(&meter->paid_ns, time_to_earn(charge->delta, limit->amount));
	if (meter->paid_ns > now + MAX_DEBT_NS)
		meter->paid_ns = now + MAX_DEBT_NS;
	return meter->paid_ns > now + (charge->resource == PCPU ? CPU_SLACK_NS : IO_SLACK_NS) ? meter->paid_ns
	                                                                                      : 0;
}
