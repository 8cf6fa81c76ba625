//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Applying the rules of each of a process's subjects to a charge. */

/* The daemon then moves the process into its pause cgroup, which can take as long as a fast allocator needs
 * for the last three tenths. */
static __always_inline bool is_near(struct charge *charge, struct limit *limit)
{
	return (__u64)charge->total > limit->amount / 10 * 7;
}

/* The daemon clears this before it works out what is left. Until then, one event stands for all changes. */
bool headroom_announced;

/* The deny rules that no failed call can uphold alone. */
static __always_inline void watch_denial(struct charge *charge, struct limit *limit)
{
	__u64 total = charge->total, amount = limit->amount;

	if (charge->resource == MEMORYUSE) {
		/* Each of the two stages before the amount has a latch of its own. Only a process with a
		 * quarter of the amount to itself is worth getting a pause ready for. */
		if (total <= amount / 2) {
			unlatch(charge, limit->rule, false);
			unlatch(charge, limit->rule ^ 1, false);
		} else if (total > amount &&
		           (charge->confirmed || (charge->delta > 0 && charge->delta != charge->own))) {
			ask_for_pause(charge, limit->rule, EVENT_MEMORY, 0);
		} else if (charge->own > amount / 4 && offends(charge, limit) &&
		           latches(charge->actor, limit->rule ^ is_near(charge, limit))) {
			report(charge, limit->rule, EVENT_NEAR, is_near(charge, limit));
		}
	} else if (charge->resource == MEMORYLOCKED || charge->resource == COREDUMPSIZE) {
		if (limit->per != PROCESS && !headroom_announced) {
			headroom_announced = true;
			if (announce(EVENT_HEADROOM, 0))
				headroom_announced = false;
		}
		/* The rlimit stops a dump within a page of the amount. */
		if (charge->resource == COREDUMPSIZE && total + 4096 > amount &&
		    count_match(charge, limit->rule, true))
			report(charge, limit->rule, EVENT_DENIAL, 0);
	}
}

static __always_inline bool is_exempt(struct charge *charge, __u64 slot, struct limit *limit)
{
	struct process *actor = process_at(charge->actor);
	struct settings *config = single(&settings);
	__u32 pid = bpf_get_current_pid_tgid() >> 32;

	if (limit->signal & BY_PATTERN && charge->in_exempt_jail)
		return true;
	/* A rule on the whole machine must leave root a way to remove it. */
	if (slot == SLOT_JAIL && IS_ROOT(charge->owner.uid) && limit->action != NOTIFY)
		return true;
	return actor ? actor->sample.identity.exempt : pid == 1 || (config && pid == config->daemon_pid);
}

static __always_inline bool is_reviewed(__u32 rule)
{
	return reviewed_rules[rule / 64 % REVIEW_WORDS] >> rule % 64 & 1;
}

/* A deny rule on one of these only ever refuses a request. */
#define PLAIN_RESOURCES (FORK_RESOURCES & ~BIT(MEMORYLOCKED))

/* The daemon sets these with each plan. The first has a bit for each of those that no other action is on. The
 * second is a small part of the least amount, and falls to 0 when some total passes half of its own. */
__u32 only_denied;
__u64 small_requests[32];

static __always_inline __u64 *small_request_of(__u32 resource)
{
	return &small_requests[resource % 32];
}

__noinline int apply_limit(struct charge *charge, __u64 slot, struct limit *limit)
{
	struct settings *config = single(&settings);
	__s64 over;

	if (!charge || !limit || !config || ((charge->how & LATE) == REVIEW && !is_reviewed(limit->rule)))
		return 0;
	select_total(charge,
	             limit->per == JAIL && slot - SLOT_JAIL >= MAX_DEPTH ? SLOT_JAIL + find_own_jail(charge)
	                                                                 : slot,
	             limit->per);
	if (limit->action == DENY && BIT(charge->resource) & PLAIN_RESOURCES) {
		if (charge->total <= (__s64)(limit->amount / 2))
			return 0;
		if (READ_ONCE(*small_request_of(charge->resource)))
			*small_request_of(charge->resource) = 0;
	}
	if (is_exempt(charge, slot, limit))
		return 0;
	if (limit->action == RESHAPE)
		return report(charge, 0, EVENT_SETRLIMIT, 0);
	if (charge->resource >= PCPU) {
		/* No rate refuses a request, but for a suspension. */
		if (charge->how & TRY_CHARGE)
			return charge->refused |= limit->action == DENY && !limit->amount && !config->dry_run;
		over = run_meter(charge, limit);
		if (limit->action == NOTIFY || limit->action == SIGNAL) {
			bool causes = causes_rate(charge, limit);

			return charge->how & WATCH && (causes || !over) ? fire(charge, limit, config, over)
			                                                : 0;
		}
		return over && charge->how & WATCH ? ask_for_pause(charge, limit->rule, EVENT_PAUSE, over)
		                                   : 0;
	}
	charge->confirmed = false;
	if (is_shared_memory(charge, limit) && !find_real_use(charge, limit))
		return 0;
	if (charge->how & TRY_CHARGE) {
		/* Paging out gets its chance before an allocation fails. */
		__u64 grace = charge->resource == MEMORYUSE ? limit->amount / 16 : 0;

		if (limit->action != DENY ||
		    (charge->total != UNKNOWN && charge->total - (__s64)grace <= (__s64)limit->amount))
			return 0;
		charge->refused = !config->dry_run || charge->how & QUIET;
		/* A dry run goes on to the real charge, and tells then. */
		if (!charge->refused && charge->trial)
			return 0;
		bool late = (charge->how & LATE) == LATE;

		if (!(charge->how & QUIET) && (count_match(charge, limit->rule, true) || late))
			report(charge, limit->rule, late ? EVENT_SIGNAL : EVENT_DENIAL, 0);
	} else if (charge->total != UNKNOWN) {
		if (limit->action != DENY)
			fire(charge, limit, config, charge->total > (__s64)limit->amount);
		else if ((charge->delta || charge->confirmed) && !charge->refused)
			watch_denial(charge, limit);
	}
	return 0;
}

/* Returns a kind of 0 for an empty slot. */
static __always_inline struct subject subject_in(struct charge *charge, __u64 slot)
{
	__u64 level = slot - SLOT_JAIL;

	if (slot == SLOT_PROCESS)
		return (struct subject){PROCESS, rule_set_of(charge->actor)};
	if (slot == SLOT_USER)
		return (struct subject){USER, charge->owner.uid};
	if (slot >= SLOT_CLASS)
		return (struct subject){LOGINCLASS, class_at(&charge->classes, slot - SLOT_CLASS)};
	if (IN_RANGE(level, MAX_DEPTH) && charge->owner.jails[level])
		return (struct subject){JAIL, charge->owner.jails[level]};
	return (struct subject){};
}

__noinline int is_exempt_subject(struct charge *charge, __u64 slot)
{
	if (!charge)
		return false;
	struct limit_key key = {subject_in(charge, slot), charge->resource};

	return !!bpf_map_lookup_elem(&exemptions, &key);
}

__noinline int enforce_slot(struct charge *charge, __u64 slot)
{
	if (!charge)
		return 0;
	struct limit_key key = {subject_in(charge, slot), charge->resource};

	if (!key.subject.kind || (key.subject.kind == LOGINCLASS && charge->has_exempt_class &&
	                          !bpf_map_lookup_elem(&exemptions, &key)))
		return 0;
	struct limit_list *list = LOOK_UP_GROWING(limits, &key);
	volatile __u64 second_name = 0;
	struct new_jail *new;

	/* Once the daemon has given a jail its rules, those of its names must not apply a second time. */
	if (!list && key.subject.kind == JAIL && (new = bpf_map_lookup_elem(&new_jails, &key.subject.id))) {
		key.subject = (struct subject){JAIL_NAME, new->names[0]};
		second_name = new->names[1];
		list = LOOK_UP_GROWING(limits, &key);
	}
#pragma nounroll
	for (;;) {
#pragma nounroll
		for (__u64 i = 0; list && i < MAX_LIMITS && i < list->count; i++)
			apply_limit(charge, slot, &list->limits[i]);
		if (!(key.subject.id = second_name))
			return 0;
		second_name = 0;
		list = LOOK_UP_GROWING(limits, &key);
	}
}

/* Returns the end of the slots whose rules apply. */
__noinline __u64 heed_exemptions(struct charge *charge, __u32 kinds)
{
	if (!charge)
		return SLOT_CLASS;
	charge->has_exempt_class = charge->in_exempt_jail = false;
#pragma nounroll
	for (__u64 slot = SLOT_CLASS - 1; kinds & EXEMPTS && slot >= SLOT_USER; slot--)
		if (is_exempt_subject(charge, slot)) {
			charge->in_exempt_jail = slot != SLOT_USER;
			return SLOT_CLASS;
		}
	if (!(kinds & BIT(LOGINCLASS)))
		return SLOT_CLASS;
#pragma nounroll
	for (__u64 i = 0; kinds & EXEMPTS && i < MAX_CLASSES && i < charge->classes.count; i++)
		if (is_exempt_subject(charge, SLOT_CLASS + i)) {
			charge->has_exempt_class = true;
			break;
		}
	return SLOT_CLASS + charge->classes.count;
}

/* Takes a bit for each kind of subject, and returns one for each slot before the classes. */
static __always_inline __u32 slots_of(__u32 kinds)
{
	return (kinds >> PROCESS & 1) << SLOT_PROCESS | (kinds >> USER & 1) << SLOT_USER |
	       (kinds >> JAIL & 1) * ((1 << MAX_DEPTH) - 1) << SLOT_JAIL;
}

/* Applies every rule on the charge's resource. */
__noinline int enforce(struct charge *charge, __u32 how)
{
	struct settings *config = single(&settings);
	__u64 resource;

	if (!charge || !config || !charge->owner.jails[0])
		return 0;
	charge->how = how;
	resource = charge->resource;
	if (!IN_RANGE(resource, NUM_RESOURCES + 1))
		return 0;
	__u32 slots = slots_of(config->ruled[resource]);
	__u64 end = SLOT_CLASS;

	if (config->ruled[resource] & (EXEMPTS | BIT(LOGINCLASS)))
		end = heed_exemptions(charge, config->ruled[resource]);
	else if (slots < BIT(SLOT_JAIL))
		end = SLOT_JAIL;

	/* From one place, since the verifier walks every chain of calls, and from Linux 7.1 allows
	 * only 10,000 that pass a pointer to the stack. */
#pragma nounroll
	for (__u64 slot = 0; slot < NUM_SLOTS && slot < end; slot++)
		if (slot >= SLOT_CLASS || slots >> slot & 1)
			enforce_slot(charge, slot);
	return 0;
}
