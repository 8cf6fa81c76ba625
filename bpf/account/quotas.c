//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Keeping one user from filling a map that others need. */

/* Nobody but root takes more than eight times what is left, so the largest user leaves a ninth. */
static __always_inline bool is_within_quota(__u32 uid, __s64 own, __s64 all, __s64 capacity)
{
	return IS_ROOT(uid) || own < 16 || own < capacity >> 4 || own < 8 * (capacity - all);
}

#define CAPACITY(map) ((__u64)PEEK((struct bpf_map *)address_of(&map), max_entries))

/* For MAXPROC and NTHR. */
__noinline int has_room_for_task(__u32 uid, __u64 resource)
{
	__u64 capacity = resource == MAXPROC ? CAPACITY(processes) : CAPACITY(threads);
	struct subject subject = {JAIL, ROOT_CGROUP};
	struct account *account = bpf_map_lookup_elem(&accounts, &subject);

	if (!account || !IN_RANGE(resource, NUM_RESOURCES))
		return true;
	__s64 all = AMOUNT(account->usage, resource);

	subject = (struct subject){USER, uid};
	return all < capacity / 2 || !(account = bpf_map_lookup_elem(&accounts, &subject)) ||
	       is_within_quota(uid, AMOUNT(account->usage, resource), all, capacity);
}

__noinline int has_room_for_object(__u32 uid)
{
	__s64 *own = bpf_map_lookup_elem(&object_counts, &uid);

	return !own || is_within_quota(uid, *own, object_count, CAPACITY(objects));
}

__noinline int count_object(__u32 uid, __s64 delta)
{
	__s64 *own = bpf_map_lookup_elem(&object_counts, &uid);

	__sync_fetch_and_add(&object_count, delta);
	if (own)
		__sync_fetch_and_add(own, delta);
	else if (delta > 0)
		bpf_map_update_elem(&object_counts, &uid, &delta, BPF_NOEXIST);
	return 0;
}

static __always_inline bool is_named_jail(__u32 id)
{
	return bpf_map_lookup_elem(&named_jails, &id) || bpf_map_lookup_elem(&new_jails, &id);
}

/* A user with a delegated cgroup can make any number below it. */
static __always_inline bool has_room_for_jail(__u32 id, __u32 uid)
{
	return IS_ROOT(uid) || jail_count < (__s64)(CAPACITY(accounts) / 2) || is_named_jail(id);
}
