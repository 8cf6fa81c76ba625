//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Changes to totals that no rule checks. They gather on each CPU, and a pass adds them to the
 * accounts. Since sums commute, an account and its batches together are exact. */

/* How many processes or threads a batch may hide from the quotas. The daemon sets it. */
__s64 batch_task_limit;

static __always_inline struct batch *batch_at(__u32 index)
{
	return bpf_map_lookup_elem(&batches, &index);
}

/* Returns what the caller must add to the accounts itself. `side` is USER, which takes in the
 * user's classes, or JAIL. */
__noinline __s64 add_to_batch(struct owner *owner, enum kind side, __u64 resource, __s64 delta)
{
	__u64 epoch = READ_ONCE(rules_epoch);

	if (!owner || owner->uncounted || !delta || resource == NSEMOP || !epoch)
		return delta;
	__u32 jail = innermost_jail(owner), id = side == USER ? owner->uid : jail;
	__u32 way = id % BATCH_WAYS + (side == USER ? 0 : BATCH_WAYS);
	struct batch *batch = batch_at(bpf_get_smp_processor_id() * BATCHES_PER_CPU + way);

	/* There is no stack left to work it out here. */
	__u64 coverage = cached_coverage(coverage_key(epoch, owner->uid, jail));

	if (coverage > ALL_COVERED || coverage & (side == USER ? USER_HAS_RULES : JAILS_HAVE_RULES) ||
	    !batch || is_in_pass() || !IN_RANGE(resource, NUM_RESOURCES))
		return delta;
	__s64 *amount = &AMOUNT(batch->usage, resource), limit = batch_task_limit;

	bpf_spin_lock(&batch->lock);
	/* Once the daemon has changed the epoch and emptied this, nothing that a new rule checks gets in. */
	if (READ_ONCE(rules_epoch) == epoch && (!batch->subject.kind || batch->subject.id == id)) {
		if (!batch->subject.kind) {
			batch->subject = (struct subject){side, id};
			batch->owner = *owner;
		}
		delta += *amount;
		*amount = (resource == MAXPROC || resource == NTHR) && (delta > limit || delta < -limit)
		              ? 0
		              : delta;
		delta -= *amount;
	}
	bpf_spin_unlock(&batch->lock);
	return delta;
}

__noinline int add_to_jails(struct owner *owner, __u64 resource, __s64 delta)
{
	for (__u64 i = 0; owner && i < MAX_DEPTH && owner->jails[i]; i++)
		add_to_account(JAIL, owner->jails[i], resource, delta, false);
	return 0;
}

/* Returns a kind of 0 for a batch that is not in use. */
__noinline enum kind take_batch(__u32 index, struct owner *owner, struct usage *usage)
{
	struct batch *batch = batch_at(index);
	enum kind side;

	if (!batch || !owner || !usage)
		return 0;
	bpf_spin_lock(&batch->lock);
	if ((side = batch->subject.kind)) {
		*owner = batch->owner;
		*usage = batch->usage;
		batch->subject.kind = 0;
		__builtin_memset(&batch->usage, 0, sizeof(batch->usage));
	}
	bpf_spin_unlock(&batch->lock);
	return side;
}

__noinline int add_to_side(struct owner *owner, enum kind side, __u64 resource, __s64 delta)
{
	struct classes classes = {};

	if (!owner || !delta)
		return 0;
	return side == USER ? add_to_user(owner->uid, resource, delta, &classes, NULL)
	                    : add_to_jails(owner, resource, delta);
}

/* For what no rule checks. */
__noinline int add_to_owner(struct owner *owner, __u64 resource, __s64 delta)
{
	add_to_side(owner, USER, resource, add_to_batch(owner, USER, resource, delta));
	return add_to_side(owner, JAIL, resource, add_to_batch(owner, JAIL, resource, delta));
}

/* Reports whether there is such a batch. */
__noinline int empty_batch(__u32 index)
{
	struct owner owner = {};
	struct usage usage = {};
	enum kind side = take_batch(index, &owner, &usage);

#pragma nounroll
	for (__u64 resource = 0; side && resource < NUM_RESOURCES; resource++)
		add_to_side(&owner, side, resource, AMOUNT(usage, resource));
	return !!batch_at(index);
}

/* Two short loops verify faster than one long one. They reach 2,048 CPUs. */
#define BATCHES_PER_BLOCK (8 * BATCHES_PER_CPU)
#define MAX_BATCH_BLOCKS 256

__noinline int empty_block_of_batches(__u32 first)
{
#pragma nounroll
	for (__u32 i = 0; i < BATCHES_PER_BLOCK; i++)
		if (!empty_batch(first + i))
			return false;
	return true;
}

static __always_inline int empty_batches(void)
{
#pragma nounroll
	for (__u32 block = 0; block < MAX_BATCH_BLOCKS; block++)
		if (!empty_block_of_batches(block * BATCHES_PER_BLOCK))
			break;
	return 0;
}
