//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Changing what a process or an object holds.
 *
 * A holder's lock covers its owner and its amounts together. Whoever changes either carries the
 * difference to the accounts afterwards, and since sums commute the totals come out exact. */

/* A size is the caller's to choose, and must not wrap a total. */
#define MAX_REQUEST (1ULL << 52)

static __always_inline __u64 cred_of(struct task_struct *task)
{
	return address_of(task->real_cred);
}

/* Keys are passed by value: before Linux 6.2, a map helper takes no pointer that was an argument. */
static __always_inline struct holder *holder_at(struct holder_key key)
{
	if (key.kind == HOLDER_PROCESS)
		return bpf_map_lookup_elem(&processes, &key.id);
	if (key.kind == HOLDER_FORK_TICKET)
		return bpf_map_lookup_elem(&fork_reservations, &key.id);
	return bpf_map_lookup_elem(&objects, &key);
}

static __always_inline void delete_holder(struct holder_key key, __u32 uid)
{
	if (key.kind == HOLDER_PROCESS)
		bpf_map_delete_elem(&processes, &key.id);
	else if (key.kind == HOLDER_FORK_TICKET)
		bpf_map_delete_elem(&fork_reservations, &key.id);
	else if (!bpf_map_delete_elem(&objects, &key))
		count_object(uid, -1);
}

/* Adds to the owner's accounts, and notes their new totals. */
__noinline int spread(struct charge *charge, __u64 resource, __s64 delta, __u32 how)
{
	struct owner *owner;

	if (!charge || !charge->owner.jails[0])
		return 0;
	bool enforced = how & TRY_CHARGE || (how & WATCH && is_ruled(charge->resource) &&
	                                     !(only_denied >> (charge->resource & 31) & 1));

	owner = &charge->owner;
	if (!(owner->uncounted & UNCOUNTED_USER)) {
		__s64 rest = add_to_batch(owner, USER, resource, delta);

		if (rest || !delta)
			charge->user = add_to_user(owner->uid, resource, rest, &charge->classes,
			                           enforced ? &charge->of_classes : NULL);
	} else {
		charge->user = UNKNOWN;
		find_classes(owner->uid, charge->actor == current_process() ? cred_of(current_task()) : 0,
		             &charge->classes);
		for (int i = 0; i < FEW_CLASSES; i++)
			charge->of_classes.totals[i] = UNKNOWN;
	}
	if (delta && !(delta = add_to_batch(owner, JAIL, resource, delta)))
		return 0;
	/* Every process is in the outer jails, so their locks are not for the sake of a rule on a user. */
	enforced = enforced && kinds_ruled(charge->resource) & (BIT(JAIL) | LOOKS_WIDER);
	for (__u64 i = 0; i < MAX_DEPTH && owner->jails[i]; i++)
		charge->jails[i] = owner->uncounted & BIT(i)
		                       ? UNKNOWN
		                       : add_to_account(JAIL, owner->jails[i], resource, delta, enforced);
	return 0;
}

/* A key is passed as numbers, so that the verifier looks at a function once and not for each caller's stack.
 */
static __always_inline __u64 space_and_kind_of(struct holder_key *key)
{
	return (__u64)key->space << 32 | key->kind;
}

/* Changes the holder's own amount, and leaves its owner and the difference in the charge. */
__noinline int book(struct charge *charge, __u64 space_and_kind, __u64 id, __s64 value, __u32 how)
{
	struct holder_key key = {(__u32)space_and_kind, space_and_kind >> 32, id};
	struct holder *holder;
	__u64 resource;
	__s64 *amount;

	if (!charge || !(holder = holder_at(key)))
		return false;
	resource = charge->resource;
	if (!IN_RANGE(resource, NUM_RESOURCES))
		resource = PCPU;
	amount = &AMOUNT(holder->usage, resource);

	bpf_spin_lock(&holder->lock);
	if (holder->retired && (resource != PRIVATE || how & SET))
		value = BIT(resource) & (HELD_RESOURCES | OBJECT_RESOURCES) ? -*amount : 0;
	else if (resource == NSEMOP)
		*amount = value > *amount ? 0 : *amount - value;
	else if (how & IF_SAME && (how & STAMP_MASK) != stamp_of(*amount))
		value = 0;
	else if (how & (SET | RAISE))
		value = how & RAISE && value < *amount ? 0 : value - *amount;
	charge->own = *amount + value;
	if (!charge->trial)
		*amount = charge->own;
	charge->owner = holder->owner;
	bpf_spin_unlock(&holder->lock);

	charge->delta = value;
	if (resource == NSEMOP)
		charge->own = value;
	return true;
}

static __always_inline bool has_overflowed(void)
{
	struct status *state = single(&status);

	return state && state->processes_full | state->threads_full | state->objects_full;
}

/* The rounds in which a charge is checked. */
enum {
	BY_DENIALS,
	BY_OTHER_RULES,
	BY_CPU_RATES
};

static __always_inline bool is_enforced(struct charge *charge, __u32 round, __u32 how)
{
	if (round == BY_DENIALS)
		return how & TRY_CHARGE;
	if ((how & TRIAL && !charge->refused) || only_denied >> (charge->resource & 31) & 1)
		return false;
	if (round == BY_CPU_RATES)
		return charge->resource == CPUTIME && !(how & BACKLOG);
	return charge->refused ? !(how & QUIET)
	                       : charge->resource >= PCPU || (how & WATCH && !(how & UNBORN));
}

/* Changes one amount of one holder, applies the rules, and reports whether a request was refused. */
__noinline int change_holder(__u64 space_and_kind, __u64 id, enum resource resource, __s64 value, __u32 how)
{
	struct charge charge = {.resource = resource, .trial = how & TRIAL};

	charge.actor = (__u32)space_and_kind == HOLDER_PROCESS ? id : current_process();
	if (!book(&charge, space_and_kind, id, value, how)) {
		/* The kernel may have skipped the hook that makes the entry. A pass will follow. */
		if (!(how & TRY_CHARGE) || !has_overflowed())
			return false;
		/* A map was full. A deny rule fails safe, and nobody else is affected. */
		find_owner(bpf_get_current_task(), &charge.owner);
		charge.owner.uncounted = -1;
		charge.own = UNKNOWN;
	}
	if (!charge.delta && how & (SET | RAISE) && !(how & TRY_CHARGE))
		return false;
	spread(&charge, resource < NUM_RESOURCES ? resource : PCPU, how & TRIAL ? 0 : charge.delta, how);

	/* From one place: since Linux 7.1 the verifier analyses each chain of calls that passes the charge.
	 */
#pragma nounroll
	for (__u32 round = BY_DENIALS; round <= BY_CPU_RATES; round++) {
		barrier_var(round);
		barrier_var(how);
		if (!is_enforced(&charge, round, how))
			continue;
		if (round == BY_CPU_RATES)
			charge.resource = PCPU;
		enforce(&charge, round == BY_OTHER_RULES ? how & ~TRY_CHARGE : how);
	}
	if (charge.refused && !(how & TRIAL) && charge.resource != NSEMOP &&
	    book(&charge, space_and_kind, id, -charge.delta, ADD))
		spread(&charge, charge.resource, charge.delta, ADD);
	return charge.refused;
}

/* A request that may not fit is tried first, so that it is never in a total that others are checked
 * by. Then it is charged, and taken back if refused, so that of two which race for the last unit
 * exactly one gets it. */
static __always_inline int try_and_change(__u64 space_and_kind, __u64 id, enum resource resource, __s64 value,
                                          __u32 how)
{
	if (how & TRY_CHARGE && resource != NSEMOP && (value || how & (SET | RAISE)) &&
	    value > (__s64)READ_ONCE(*small_request_of(resource)) - !!(how & (SET | RAISE)) &&
	    change_holder(space_and_kind, id, resource, value, how | TRIAL))
		return true;
	return change_holder(space_and_kind, id, resource, value, how);
}

static __always_inline int change(struct holder_key *key, enum resource resource, __s64 value, __u32 how)
{
	return try_and_change(space_and_kind_of(key), key->id, resource, value, how);
}

static __always_inline int change_process(__u64 process, enum resource resource, __s64 value, __u32 how)
{
	return try_and_change(HOLDER_PROCESS, process, resource, value, how);
}

/* As change_holder, for what no rule looks at. A program that needs no more is verified much sooner. */
__noinline int book_and_spread(__u64 space_and_kind, __u64 id, enum resource resource, __s64 value, __u32 how)
{
	struct charge charge = {.resource = resource};

	if (book(&charge, space_and_kind, id, value, how) && charge.delta)
		spread(&charge, resource, charge.delta, ADD);
	return 0;
}

static __always_inline int change_unenforced(struct holder_key *key, enum resource resource, __s64 value,
                                             __u32 how)
{
	return book_and_spread(space_and_kind_of(key), key->id, resource, value, how);
}

#define GIVE_BACK(resource)                                                                                  \
	if (AMOUNT(holder->usage, resource))                                                                 \
		change_unenforced(key, resource, 0, SET);

/* Gives back all that a holder holds, and forgets it. */
__noinline int retire(struct holder_key *key)
{
	struct holder *holder;

	if (!key || !(holder = holder_at(*key)))
		return 0;
	bpf_spin_lock(&holder->lock);
	holder->retired = true;
	bpf_spin_unlock(&holder->lock);
	EACH_HELD(GIVE_BACK)
	EACH_OF_OBJECTS(GIVE_BACK)
	delete_holder(*key, holder->owner.uid);
	return 0;
}

/* Makes an object that holds nothing yet, and reports whether it is new. */
static __always_inline bool create_object(struct holder_key key, struct owner *owner)
{
	struct object *object;
	int error = -ENOSPC;

	if (!owner->jails[0])
		return false;
	if (key.kind == HOLDER_FORK_TICKET && has_room_for_task(owner->uid, MAXPROC))
		error = bpf_map_update_elem(&fork_reservations, &key.id, blank, BPF_NOEXIST);
	if (key.kind != HOLDER_FORK_TICKET && has_room_for_object(owner->uid) &&
	    !(error = bpf_map_update_elem(&objects, &key, blank, BPF_NOEXIST)))
		count_object(owner->uid, 1);
	if (error) {
		if (error != -EEXIST)
			count_failure(objects_full);
		return false;
	}
	if ((object = (struct object *)holder_at(key))) {
		object->owner = *owner;
		object->born_ns = bpf_ktime_get_boot_ns();
	}
	return true;
}

__noinline int create_for_current(struct holder_key *key)
{
	struct owner owner = {};

	if (!key)
		return false;
	find_owner(bpf_get_current_task(), &owner);
	open_accounts(&owner);
	return create_object(*key, &owner);
}

/* The same, for an object of the current task's. */
static __always_inline bool create_own_object(struct holder_key *key)
{
	struct task_struct *task = current_task();

	open_user(user_of(task), cred_of(task));
	return create_for_current(key);
}

#define COUNT_ONE(resource) +1

/* In the order of EACH_HELD. */
struct holdings {
	__s64 amounts[0 EACH_HELD(COUNT_ONE)];
};

#define NOTE_HELD(resource) *amount++ = AMOUNT(process->sample.usage, resource);
#define ADD_HELD(resource)                                                                                   \
	if ((delta = sign * *amount++))                                                                      \
		__sync_fetch_and_add(&AMOUNT(account->usage, resource), delta);

static __always_inline void add_each(struct account *account, const __s64 *amount, __s64 sign)
{
	__s64 delta;

	EACH_HELD(ADD_HELD)
}

__noinline int add_holdings(enum kind kind, __u32 id, struct holdings *held, __s64 sign)
{
	struct subject subject = {kind, id};
	struct account *account = bpf_map_lookup_elem(&accounts, &subject);

	if (account && held)
		add_each(account, held->amounts, sign);
	return 0;
}

/* As in add_to_user, the classes are read under the user's lock. */
__noinline int add_holdings_to_user(struct owner *owner, struct holdings *held, __s64 sign)
{
	struct account *account;
	struct classes classes;

	if (!owner || !held || !owner->jails[0] || owner->uncounted & UNCOUNTED_USER)
		return 0;
	struct subject subject = {USER, owner->uid};

	if (!(account = bpf_map_lookup_elem(&accounts, &subject)))
		return 0;
	bpf_spin_lock(&account->lock);
	add_each(account, held->amounts, sign);
	classes = account->classes;
	bpf_spin_unlock(&account->lock);
#pragma nounroll
	for (__u64 i = 0; i < MAX_CLASSES && i < classes.count; i++)
		add_holdings(LOGINCLASS, nth_class(&classes, i), held, sign);
	return 0;
}

__noinline int move_at_level(struct owner *old, struct owner *new, struct holdings *held, __u64 i)
{
	if (!old || !new || !IN_RANGE(i, MAX_DEPTH))
		return 0;
	if (old->jails[i] == new->jails[i] && !((old->uncounted ^ new->uncounted) & BIT(i)))
		return 0;
	if (new->jails[i] && !(new->uncounted &BIT(i)))
		add_holdings(JAIL, new->jails[i], held, 1);
	if (old->jails[i] && !(old->uncounted & BIT(i)))
		add_holdings(JAIL, old->jails[i], held, -1);
	return 0;
}

__noinline int move_holdings(struct owner *old, struct owner *new, struct holdings *held)
{
	if (!old || !new)
		return 0;
	if (old->uid != new->uid || !old->jails[0] || !new->jails[0] ||
	    (old->uncounted ^ new->uncounted) & UNCOUNTED_USER) {
		add_holdings_to_user(new, held, 1);
		add_holdings_to_user(old, held, -1);
	}
#pragma nounroll
	for (__u64 i = 0; i < MAX_DEPTH; i++)
		move_at_level(old, new, held, i);
	return 0;
}

#define OR_IF_SIZE(resource)                                                                                 \
	| (resource == MAXPROC || resource == NTHR ? 0 : AMOUNT(process->sample.usage, resource))

enum transfer_mode {
	IN_ANY_CASE,
	UNLESS_OWNED
};

/* Gives a process, and all that it holds, to another owner. */
static __always_inline void transfer(struct process *process, struct owner *new, enum transfer_mode mode)
{
	struct holdings held;
	__s64 *amount = held.amounts;
	struct owner old;

	bpf_spin_lock(&process->lock);
	old = process->sample.owner;
	if (mode == UNLESS_OWNED && old.jails[0]) {
		bpf_spin_unlock(&process->lock);
		return;
	}
	process->sample.owner = *new;
	EACH_HELD(NOTE_HELD)
	bool is_new = !(old.jails[0] | new->uncounted | (process->sample.usage.maxproc ^ 1) |
	                (process->sample.usage.nthr ^ 1) EACH_HELD(OR_IF_SIZE));

	bpf_spin_unlock(&process->lock);
	if (!is_new) {
		move_holdings(&old, new, &held);
	} else if (new->jails[0]) {
		add_to_owner(new, MAXPROC, 1);
		add_to_owner(new, NTHR, 1);
	}
}

static __always_inline bool same_owner(struct owner *a, struct owner *b)
{
	for (int i = 0; i < MAX_DEPTH; i++)
		if (a->jails[i] != b->jails[i])
			return false;
	return a->uid == b->uid;
}

__noinline int replace_owner(__u64 key, __u64 task_address, __u32 opened_uid)
{
	struct process *process = process_at(key);
	struct owner owner = {};
	bool same;

	if (!process)
		return false;
	find_owner(task_address, &owner);
	/* It has just changed its user on another CPU, and the new one may have no account yet. */
	if (owner.jails[0] && owner.uid != opened_uid)
		return false;
	same = same_owner(&owner, &process->sample.owner);
	if (same && !process->sample.owner.uncounted)
		return false;
	open_accounts(&owner);
	transfer(process, &owner, IN_ANY_CASE);
	return !same;
}

static __always_inline bool may_have_new_user(struct process *process, __u32 uid)
{
	struct owner *owner = &process->sample.owner;

	return owner->uid != uid || owner->uncounted || !owner->jails[0];
}

/* Checks who should pay for a task's process, and reports whether that changed. */
static __always_inline bool rebind(struct process *process, struct task_struct *task)
{
	__u32 uid = user_of(task);

	if (may_have_new_user(process, uid))
		open_user(uid, cred_of(task));
	return replace_owner(process->sample.identity.key, address_of(task), uid);
}
