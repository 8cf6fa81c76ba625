//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* A change of usage, the total that a rule compares, and what is done when it is over. */

/* A process's subjects are numbered, for the rules that each has and the total that each holds. */
enum {
	SLOT_PROCESS,
	SLOT_USER,
	SLOT_JAIL,
	SLOT_CLASS = SLOT_JAIL + MAX_DEPTH,
	NUM_SLOTS = SLOT_CLASS + MAX_CLASSES,
};

/* How an amount changes, and which rules look at it. */
enum {
	ADD = 0,
	SET = 1 << 0,
	RAISE = 1 << 1,      /* set it, unless that would lower it */
	TRY_CHARGE = 1 << 2, /* a request, which a deny rule refuses */
	QUIET = 1 << 3,      /* the caller cannot fail the request, so a refusal is not reported */
	WATCH = 1 << 4,      /* for every other rule */
	UNBORN = 1 << 5,     /* the offender does not exist yet, so no signal is sent */
	REVIEW = 1 << 7,     /* a new rule looks at what is there already */
	BACKLOG = 1 << 6,    /* used before accounting began, so no part of a rate */
	TRIAL = 1 << 8,      /* check a request, and charge nothing */
	COPIED = 1 << 9,     /* it has taken anonymous pages, which RSS does not show if they are copies */
	FILED = 1 << 10,     /* it has taken pages of tmpfs or a memfd */
	HUGE = 1 << 11,      /* they were a huge page */
	IF_SAME = 1 << 12,   /* only if the amount still has the stamp that is in the upper bits */
	LATE = TRY_CHARGE | REVIEW, /* a fork that was never checked, whose child is ended instead */
};

#define STAMP_SHIFT 16
#define STAMP_MASK (~0U << STAMP_SHIFT)

/* The low bits of a count of pages. */
static __always_inline __u32 stamp_of(__s64 bytes)
{
	return bytes >> 12 << STAMP_SHIFT;
}

#define PAUSE_INTERVAL_NS (2 * MILLISECOND)
#define DENIAL_INTERVAL_NS (20 * MILLISECOND)

/* One change of one resource. It takes half of the 512 bytes of stack that a chain of calls may use. */
struct charge {
	struct owner owner;
	__s64 own, user, jails[MAX_DEPTH];
	struct classes classes;
	struct class_totals of_classes;
	__s64 delta;
	__u64 actor; /* the process that answers for it */
	/* For the limit being applied: the total that it is compared with, and whose that is. */
	__s64 total;
	struct subject subject;
	__u16 how;
	__u8 resource;
	bool refused;
	/* The total is the daemon's, which has found the actor to be one that grew. */
	bool confirmed;
	/* Nothing has been charged: the totals are without the delta. */
	bool trial;
	/* The user is in a class that is exempt, so the rules of those that are not do not apply. */
	bool has_exempt_class;
	bool in_exempt_jail;
};

static __always_inline __u64 current_process(void)
{
	struct task_struct *task = current_task();

	return address_of(task->signal);
}

static __always_inline struct process *process_at(__u64 key)
{
	return bpf_map_lookup_elem(&processes, &key);
}

static __always_inline struct process_id id_of(struct process *process)
{
	return (struct process_id){.start_ns = process->sample.identity.start_ns,
	                           .pid = process->sample.identity.pid};
}

__noinline __u32 rule_set_of(__u64 key)
{
	struct process *process = process_at(key);
	struct process_limits *inherited;
	struct process_id id;

	if (!process)
		return 0;
	id = id_of(process);
	inherited = bpf_map_lookup_elem(&heritage, &id);
	return inherited ? inherited->rule_set : 0;
}

/* The innermost cgroup that a rule names, or else the process's own. */
__noinline int find_own_jail(struct charge *charge)
{
	if (!charge)
		return 0;
#pragma nounroll
	for (int level = MAX_DEPTH - 1; level; level--) {
		__u32 id = charge->owner.jails[level];

		if (id && is_named_jail(id))
			return level;
	}
#pragma nounroll
	for (int level = MAX_DEPTH - 1; level; level--)
		if (charge->owner.jails[level])
			return level;
	return 0;
}

/* For a class whose total the charge had no room to note. */
static __always_inline __s64 present_total(struct charge *charge)
{
	struct subject class = charge->subject;
	struct account *account = bpf_map_lookup_elem(&accounts, &class);
	__u64 resource = charge->resource;

	if (resource == NSEMOP || charge->user == UNKNOWN)
		return charge->user;
	return account && IN_RANGE(resource, NUM_RESOURCES) ? AMOUNT(account->usage, resource) : UNKNOWN;
}

/* Finds the total that a rule of the subject in this slot means by its `per`. For JAIL, the slot is a jail's.
 */
__noinline int select_total(struct charge *charge, __u64 slot, enum kind per)
{
	struct process *actor;
	__u64 i;

	if (!charge)
		return 0;
	if (per == PROCESS) {
		actor = process_at(charge->actor);
		charge->subject = (struct subject){PROCESS, actor ? actor->sample.identity.pid : 0};
		charge->total = charge->own;
	} else if (per == JAIL) {
		i = slot - SLOT_JAIL;
		if (!IN_RANGE(i, MAX_DEPTH))
			return 0;
		charge->subject = (struct subject){JAIL, charge->owner.jails[i]};
		charge->total = charge->jails[i];
	} else if (per == LOGINCLASS && charge->classes.count) {
		i = slot >= SLOT_CLASS ? slot - SLOT_CLASS : charge->classes.count > 1;
		charge->subject = (struct subject){LOGINCLASS, class_at(&charge->classes, i)};
		charge->total =
		    IN_RANGE(i, FEW_CLASSES) ? charge->of_classes.totals[i] : present_total(charge);
	} else {
		charge->subject = (struct subject){USER, charge->owner.uid};
		charge->total = charge->user;
	}
	if (charge->trial && per != PROCESS && charge->total != UNKNOWN)
		charge->total += charge->delta;
	return 0;
}

/* Reports whether the event was sent. */
__noinline int report(struct charge *charge, __u32 rule, enum event_kind kind, __u64 detail)
{
	struct process *actor;
	struct event *event;

	if (!charge || !(event = reserve_event(kind, charge->owner.uid)))
		return false;
	event->rule = rule;
	event->detail = detail;
	event->subject = charge->subject;
	event->usage = charge->total;
	event->ruid = charge->owner.uid;
	event->jail = innermost_jail(&charge->owner);
	if ((actor = process_at(charge->actor)))
		event->identity = actor->sample.identity;
	if (charge->actor == current_process()) {
		event->identity.pid = bpf_get_current_pid_tgid() >> 32;
		bpf_get_current_comm(event->identity.comm, sizeof(event->identity.comm));
	}
	bpf_ringbuf_submit(event, 0);
	return true;
}

/* Counts a match. Of a denial it reports whether the rule has told of none of that user's for a moment.
 * A pause leaves that moment running, since the daemon may find no one to pause, and tell nothing. */
__noinline int count_match(struct charge *charge, __u32 id, bool is_denial)
{
	if (!charge)
		return false;
	__u32 uid = charge->owner.uid;
	struct tally_key key = {id,
	                        IS_IN_CONTAINER(uid) ? IN_CONTAINER(innermost_jail(&charge->owner)) : uid};
	struct rule *rule = LOOK_UP_GROWING(rules, &key.rule);
	__u64 now = bpf_ktime_get_boot_ns();
	struct tally *tally;

	if (!rule)
		return false;
	__sync_fetch_and_add(&rule->matches, 1);
	if (!(tally = bpf_map_lookup_elem(&tallies, &key))) {
		bpf_map_update_elem(&tallies, &key, blank, BPF_NOEXIST);
		if (!(tally = bpf_map_lookup_elem(&tallies, &key)))
			return true;
	}
	__sync_fetch_and_add(&tally->matches, 1);
	if (!is_denial || now - tally->reported_ns < DENIAL_INTERVAL_NS)
		return false;
	rule->reported_ns = tally->reported_ns = now;
	return true;
}

static __always_inline bool is_shared_memory(struct charge *charge, struct limit *limit)
{
	return (charge->resource == MEMORYUSE || charge->resource == SWAPUSE) && limit->per != PROCESS;
}

/* Resident memory is charged in steps, since its hook runs at every page fault. */
#define RESIDENT_STEP (128 << 10)

/* What a pass finds may have been taken at any time. */
static __always_inline bool is_in_pass(void)
{
	struct settings *config = single(&settings);

	return config && config->daemon_pid == bpf_get_current_pid_tgid() >> 32;
}

/* Less than a step is charged late, and a child starts with pages that were its parent's. Either may
 * have been taken before another passed the amount. */
static __always_inline bool may_be_old_growth(struct charge *charge, struct limit *limit)
{
	if (!is_shared_memory(charge, limit))
		return false;
	return is_in_pass() || (charge->total - charge->delta > (__s64)limit->amount &&
	                        (charge->delta < RESIDENT_STEP || charge->delta == charge->own));
}

/* Only growth makes an offender. A new task has been charged by the time that it is checked. And
 * of those who are already over a new rule's shared amount, none is singled out for a signal. */
static __always_inline bool offends(struct charge *charge, struct limit *limit)
{
	if (charge->confirmed)
		return true;
	if (charge->how & REVIEW)
		return limit->per == PROCESS || limit->action == NOTIFY;
	if (charge->delta)
		return charge->delta > 0 && !may_be_old_growth(charge, limit);
	return charge->refused || charge->resource == NTHR || charge->resource == MAXPROC;
}

/* Returns MAX_LATCHES if it has none. */
static __always_inline __u64 find_latch(struct process *process, __u32 rule)
{
	__u64 i = 0;

	while (i < MAX_LATCHES && READ_ONCE(process->latched[i]) != rule)
		i++;
	return i;
}

/* Reports whether the process did not have that latch yet. A pass and a hook can both be here. */
__noinline int latches(__u64 key, __u32 rule)
{
	struct process *process = process_at(key);
	bool is_new;
	__u64 free;

	if (!process)
		return true;
	bpf_spin_lock(&process->lock);
	if ((is_new = find_latch(process, rule) == MAX_LATCHES) &&
	    (free = find_latch(process, 0)) < MAX_LATCHES)
		process->latched[free] = rule;
	bpf_spin_unlock(&process->lock);
	return is_new;
}

/* Unless this charge set the latch, it may be that of a later one, which overtook it on another CPU. */
__noinline int unlatch(struct charge *charge, __u32 rule, bool is_own)
{
	struct process *process;
	__u64 i;

	if (!charge || !(process = process_at(charge->actor)) ||
	    (i = find_latch(process, rule)) >= MAX_LATCHES)
		return 0;
	__u64 resource = charge->resource;

	bpf_spin_lock(&process->lock);
	bool overtaken = !is_own && IN_RANGE(resource, PCPU) && BIT(resource) & HELD_RESOURCES &&
	                 AMOUNT(process->sample.usage, resource) != charge->own;

	if (!overtaken && process->latched[i] == rule)
		process->latched[i] = 0;
	bpf_spin_unlock(&process->lock);
	return 0;
}

/* Reports whether this is a crossing: the process is over, and was not when last seen. */
static __always_inline bool crosses(struct charge *charge, struct limit *limit, bool over)
{
	if (!over)
		unlatch(charge, limit->rule, false);
	return over && offends(charge, limit) && latches(charge->actor, limit->rule);
}

static __always_inline int fire(struct charge *charge, struct limit *limit, struct settings *config,
                                bool over)
{
	enum event_kind kind = EVENT_MATCH;

	if (limit->action == SIGNAL && charge->how & UNBORN)
		return 0;
	if (!crosses(charge, limit, over))
		return 0;
	/* A program can signal only the task that it runs in, and may fail even at that. */
	if (limit->action == SIGNAL && !config->dry_run &&
	    (charge->actor != current_process() || bpf_send_signal(limit->signal & ~BY_PATTERN)))
		kind = EVENT_SIGNAL;
	if (report(charge, limit->rule, kind, 0) || kind == EVENT_MATCH)
		count_match(charge, limit->rule, false);
	else
		unlatch(charge, limit->rule, true);
	return 0;
}

static __always_inline int ask_for_pause(struct charge *charge, __u32 rule, enum event_kind kind, __u64 until)
{
	__u64 now = bpf_ktime_get_boot_ns();
	struct process *actor;

	if (!(actor = process_at(charge->actor)))
		return 0;
	if (until > actor->paused_until_ns)
		actor->paused_until_ns = until;
	/* While the daemon is behind, the room is for those of a crowd that it has not heard of. */
	bool behind = bpf_ringbuf_query(&events, BPF_RB_AVAIL_DATA) > RING_BYTES / 16;

	if (now - actor->pause_asked_ns < (behind ? 100 : 1) * PAUSE_INTERVAL_NS)
		return 0;
	actor->pause_asked_ns = now;
	count_match(charge, rule, false);
	report(charge, rule, kind, until);
	return 0;
}
