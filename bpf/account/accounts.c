//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* The totals of users, classes and jails.
 *
 * Functions here and in the files that follow are global where they can be, so that the verifier
 * checks each once and not at every call. It then takes any pointer argument to be possibly NULL. */

/* Stands for a total that a full map kept from being counted. It is over every amount. */
#define UNKNOWN 0x7fffffffffffffffLL
#define UNCOUNTED_USER (1 << MAX_DEPTH)
/* Two short loops verify faster than one long one. */
#define GROUPS_PER_BLOCK 32
#define MAX_GROUP_BLOCKS 32
#define NO_CLASS (DEFAULT_CLASS - 1)

struct class_totals {
	__s64 totals[FEW_CLASSES];
};

static __always_inline __u32 class_at(struct classes *classes, __u64 i)
{
	if (IN_RANGE(i, FEW_CLASSES - 1))
		return classes->gids[i];
	__u32 last = classes->gids[FEW_CLASSES - 1];

	if (classes->count <= FEW_CLASSES)
		return last;
	struct class_list *list = bpf_map_lookup_elem(&class_lists, &last);

	return list && IN_RANGE(i, MAX_CLASSES) ? list->gids[i] : NO_CLASS;
}

/* Linux before 5.18 has no fetch-and-add on arm64. */
static __always_inline __s64 add_to_total(struct account *account, __u64 resource, __s64 delta)
{
	__s64 *total = &AMOUNT(account->usage, resource);

	if (resource != NSEMOP) {
		__sync_fetch_and_add(total, delta);
		return READ_ONCE(*total);
	}
	/* Each call is checked alone, and the largest is remembered. */
	if (delta > *total)
		*total = delta;
	return delta;
}

/* Returns the new total. Every CPU adds to the outer jails and the default class, so only changes
 * that a rule will check take turns: each then sees a total of its own. */
static __always_inline __s64 add_to_subject(struct subject subject, __u64 resource, __s64 delta,
                                            bool enforced)
{
	struct account *account = bpf_map_lookup_elem(&accounts, &subject);
	__s64 total;

	if (!account || !IN_RANGE(resource, NUM_RESOURCES))
		return UNKNOWN;
	if (resource != NSEMOP && !delta)
		return AMOUNT(account->usage, resource);
	if (resource == NSEMOP && delta <= AMOUNT(account->usage, resource))
		return delta;
	if (resource != NSEMOP && !enforced)
		return add_to_total(account, resource, delta);
	bpf_spin_lock(&account->lock);
	total = add_to_total(account, resource, delta);
	bpf_spin_unlock(&account->lock);
	return total;
}

__noinline __s64 add_to_account(enum kind kind, __u32 id, __u64 resource, __s64 delta, bool enforced)
{
	return add_to_subject((struct subject){kind, id}, resource, delta, enforced);
}

__noinline int add_to_class(struct classes *classes, __u64 i, __u64 resource, __s64 delta,
                            struct class_totals *out)
{
	if (!classes)
		return 0;
	__s64 total =
	    add_to_subject((struct subject){LOGINCLASS, class_at(classes, i)}, resource, delta, out);

	if (out && IN_RANGE(i, FEW_CLASSES))
		out->totals[i] = total;
	return 0;
}

/* The classes are read under the lock that guards the user's total, so that one which the user
 * is just joining gets the delta exactly once. Their totals go to out, if a rule will check them. */
__noinline __s64 add_to_user(__u32 uid, __u64 resource, __s64 delta, struct classes *classes,
                             struct class_totals *out)
{
	struct subject subject = {USER, uid};
	struct account *account = bpf_map_lookup_elem(&accounts, &subject);
	__s64 total;

	if (!account || !classes || !IN_RANGE(resource, NUM_RESOURCES))
		return UNKNOWN;
	bpf_spin_lock(&account->lock);
	total = add_to_total(account, resource, delta);
	*classes = account->classes;
	bpf_spin_unlock(&account->lock);
#pragma nounroll
	for (__u64 i = 0; i < MAX_CLASSES && i < classes->count; i++)
		add_to_class(classes, i, resource, delta, out);
	return total;
}

/* Only the daemon can give a user more than a few. */
static __always_inline void join_if_named(struct classes *classes, __u32 gid)
{
	if (!classes || !bpf_map_lookup_elem(&named_classes, &gid))
		return;
	__u64 i = 0;

	while (i < FEW_CLASSES && i < classes->count && classes->gids[i] != gid)
		i++;
	if (i == classes->count && IN_RANGE(i, FEW_CLASSES)) {
		classes->gids[i] = gid;
		classes->count++;
	}
}

__noinline int join_group_at(struct classes *classes, __u64 address)
{
	__u32 gid;

	if (!bpf_probe_read_kernel(&gid, sizeof(gid), (void *)address))
		join_if_named(classes, gid);
	return 0;
}

__noinline int join_groups(struct classes *classes, __u64 address, int count)
{
#pragma nounroll
	for (int i = 0; i < GROUPS_PER_BLOCK && i < count; i++)
		join_group_at(classes, address + i * sizeof(kgid_t));
	return 0;
}

/* Reports whether there is such a range. */
__noinline int join_range(struct classes *classes, __u32 uid, __u64 i)
{
	struct uid_ranges *all = single(&uid_ranges);

	if (!all || !IN_RANGE(i, MAX_UID_RANGES) || i >= all->count)
		return false;
	if (all->ranges[i].first <= uid && uid <= all->ranges[i].last)
		join_if_named(classes, all->ranges[i].class);
	return true;
}

/* Until the daemon has asked NSS about a user, the groups of the user's process stand in. Root
 * is in no class, and nor is anyone in its containers. */
__noinline int find_classes(__u32 uid, __u64 cred_address, struct classes *classes)
{
	const struct cred *cred = (void *)cred_address;
	struct settings *config = single(&settings);
	struct classes *known = bpf_map_lookup_elem(&members, &uid);
	struct group_info *groups;
	int count;

	if (!classes || !config)
		return 0;
	if (IS_IN_CONTAINER(uid))
		uid = 0;
	classes->count = !!uid;
	classes->gids[0] = uid ? DEFAULT_CLASS : 0;
	if (!uid || !config->has_classes)
		return 0;
	if (known) {
		*classes = *known;
		return 0;
	}
#pragma nounroll
	for (__u64 i = 0; i < MAX_UID_RANGES; i++)
		if (!join_range(classes, uid, i))
			break;
	if (!cred)
		return 0;
	join_group_at(classes, (__u64)&cred->gid);
	groups = BPF_CORE_READ(cred, group_info);
	count = BPF_CORE_READ(groups, ngroups);
#pragma nounroll
	for (int i = 0; i < MAX_GROUP_BLOCKS * GROUPS_PER_BLOCK && i < count; i += GROUPS_PER_BLOCK)
		join_groups(classes, (__u64)(groups->gid + i), count - i);
	return 0;
}

/* A user's account is complete when it appears, which takes so much stack that only a program
 * itself can call this: before open_accounts, which finds out whether it worked. */
__noinline int open_user(__u32 uid, __u64 cred_address)
{
	struct settings *config = single(&settings);
	struct subject subject = {USER, uid};
	struct account *account = bpf_map_lookup_elem(&accounts, &subject), fresh = {};

	fresh.opened_ns = bpf_ktime_get_boot_ns();
	if (account) {
		/* Seldom, since every fork of the user's comes here. */
		if (fresh.opened_ns - account->opened_ns > SECOND / 8)
			account->opened_ns = fresh.opened_ns;
		return 0;
	}
	find_classes(uid, cred_address, &fresh.classes);
	if (!bpf_map_update_elem(&accounts, &subject, &fresh, BPF_NOEXIST) && config && config->has_classes)
		announce(EVENT_USER, uid);
	return 0;
}

/* Reports whether an account exists, after making it if it is a jail's. */
__noinline int open_account(enum kind kind, __u32 id, __u32 uid)
{
	struct subject subject = {kind, id};
	int error = -ENOSPC;

	if (bpf_map_lookup_elem(&accounts, &subject))
		return true;
	if (kind == JAIL && has_room_for_jail(id, uid))
		error = bpf_map_update_elem(&accounts, &subject, blank, BPF_NOEXIST);
	/* That of a namespace has no rmdir to uncount it. */
	if (!error && id < NAMESPACE_BIT)
		__sync_fetch_and_add(&jail_count, 1);
	if (!error || error == -EEXIST)
		return true;
	count_failure(accounts_full);
	return false;
}

/* An account that could not be made is marked: one made later must not be refunded what it was
 * never charged. */
static __always_inline void open_accounts(struct owner *owner)
{
	owner->uncounted = 0;
	if (owner->jails[0] && !open_account(USER, owner->uid, owner->uid))
		owner->uncounted |= UNCOUNTED_USER;
	for (__u64 i = 0; i < MAX_DEPTH && owner->jails[i]; i++)
		if (!open_account(JAIL, owner->jails[i], owner->uid))
			owner->uncounted |= 1 << i;
}

__noinline __u32 nth_class(struct classes *classes, __u64 i)
{
	return classes ? class_at(classes, i) : NO_CLASS;
}

/* Adds a user's usage to one of the classes, unless that is among the others too. */
__noinline int add_all_to_class(__u32 gid, struct classes *others, struct usage *usage, __s64 sign)
{
#pragma nounroll
	for (__u64 i = 0; others && i < MAX_CLASSES && i < others->count; i++)
		if (nth_class(others, i) == gid)
			return 0;
	for (__u64 resource = 0; usage && resource < NUM_RESOURCES; resource++)
		add_to_account(LOGINCLASS, gid, resource, sign * AMOUNT(*usage, resource), false);
	return 0;
}

__noinline int add_all_to_classes(struct classes *classes, struct classes *others, struct usage *usage,
                                  __s64 sign)
{
#pragma nounroll
	for (__u64 i = 0; classes && i < MAX_CLASSES && i < classes->count; i++)
		add_all_to_class(nth_class(classes, i), others, usage, sign);
	return 0;
}

static __always_inline bool holds_nothing(struct usage *usage)
{
	return !(usage->maxproc | usage->nthr | usage->pseudoterminals | usage->nmsgq | usage->nsem |
	         usage->nshm);
}

/* Brings each user's classes, and so the classes' totals, into line with the members map. */
SEC("iter/bpf_map_elem")
int sync_users(struct bpf_iter__bpf_map_elem *ctx)
{
	struct settings *config = single(&settings);
	struct subject *key = ctx->key;
	struct classes old, new = {};
	struct account *account;
	struct usage usage;

	if (!key)
		return 0;
	struct subject subject = *key;

	if (!config || subject.kind != USER || !(account = bpf_map_lookup_elem(&accounts, &subject)))
		return 0;
	if (config->expire_users && holds_nothing(&account->usage) &&
	    bpf_ktime_get_boot_ns() - account->opened_ns > SECOND) {
		bpf_map_delete_elem(&accounts, &subject);
		return 0;
	}
	if (config->has_classes && !bpf_map_lookup_elem(&members, &subject.id))
		return 0;
	find_classes(subject.id, 0, &new);

	bpf_spin_lock(&account->lock);
	old = account->classes;
	account->classes = new;
	usage = account->usage;
	bpf_spin_unlock(&account->lock);

	add_all_to_classes(&old, &new, &usage, -1);
	add_all_to_classes(&new, &old, &usage, 1);
	return 0;
}
