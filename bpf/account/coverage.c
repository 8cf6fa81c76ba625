//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Which rules may look at a process. That depends on its user and cgroup alone, so the answer is
 * cached by those, in words that every CPU reads and hardly any writes. */

/* A coverage has a bit for each resource, and these. */
#define USER_HAS_RULES BIT(RLIMITS + 1)
#define JAILS_HAVE_RULES BIT(RLIMITS + 2)
#define PROCESS_RULES_EXIST BIT(RLIMITS + 3)
#define ALL_COVERED (BIT(RLIMITS + 4) - 1)

#define COVERAGE_SLOTS 4096
#define GOLDEN_RATIO 0x9e3779b97f4a7c15ULL

/* The daemon draws a new one after each change of rules or classes. While it is 0, everyone is covered. */
__u64 rules_epoch __attribute__((aligned(CACHE_LINE)));
/* Set in an epoch that has rules on jails. Without any, the user alone decides. */
#define CGROUPS_MATTER 2
/* The high bits of each are those of its key. */
static __u64 coverages[COVERAGE_SLOTS] __attribute__((aligned(CACHE_LINE)));

static __always_inline __u8 kinds_ruled(__u64 resource)
{
	struct settings *config = single(&settings);

	return config && IN_RANGE(resource, NUM_RESOURCES + 1) ? config->ruled[resource] : 0;
}

static __always_inline bool is_ruled(__u64 resource)
{
	return kinds_ruled(resource);
}

__noinline __u32 bit_if_limited(__u32 resource, enum kind kind, __u32 id)
{
	struct limit_key key = {{kind, id}, resource};

	return !kind || LOOK_UP_GROWING(limits, &key) ||
	               (kind == JAIL && bpf_map_lookup_elem(&new_jails, &key.subject.id))
	           ? BIT(resource)
	           : 0;
}

/* Returns those that have rules of these kinds, and on which the subject, if any, has one. */
__noinline __u32 limited_resources(__u32 kinds, enum kind kind, __u32 id)
{
	struct settings *config = single(&settings);
	__u32 bits = 0;

#pragma nounroll
	for (__u64 resource = 0; config && resource <= RLIMITS; resource++)
		if (config->ruled[resource] & kinds)
			bits |= bit_if_limited(resource, kind, id);
	return bits;
}

/* Returns ALL_COVERED if the user's classes are not known. */
__noinline __u32 work_out_coverage(struct owner *owner)
{
	__u32 wider = limited_resources(LOOKS_WIDER, 0, 0), of_user = wider, of_jails = wider;
	struct account *account;

	if (!owner || !(account = bpf_map_lookup_elem(&accounts, &(struct subject){USER, owner->uid})))
		return ALL_COVERED;
	of_user |= limited_resources(BIT(USER), USER, owner->uid);
#pragma nounroll
	for (__u64 i = 0; i < MAX_CLASSES && i < account->classes.count; i++)
		of_user |= limited_resources(BIT(LOGINCLASS), LOGINCLASS, nth_class(&account->classes, i));
#pragma nounroll
	for (__u64 i = 0; i < MAX_DEPTH && owner->jails[i]; i++)
		of_jails |= limited_resources(BIT(JAIL), JAIL, owner->jails[i]);
	return of_user | of_jails | (of_user ? USER_HAS_RULES : 0) | (of_jails ? JAILS_HAVE_RULES : 0) |
	       (limited_resources(BIT(PROCESS), 0, 0) ? PROCESS_RULES_EXIST : 0);
}

static __always_inline __u64 coverage_key(__u64 epoch, __u32 uid, __u32 cgroup_id)
{
	__u64 key = (((__u64)uid << 32 | (epoch & CGROUPS_MATTER ? cgroup_id : 0)) ^ epoch) * GOLDEN_RATIO;

	key = (key ^ key >> 32) * GOLDEN_RATIO;
	return key ^ key >> 32;
}

static __always_inline __u64 *coverage_slot(__u64 key)
{
	return &coverages[key % COVERAGE_SLOTS];
}

/* It is over ALL_COVERED if the slot has another key's. */
static __always_inline __u64 cached_coverage(__u64 key)
{
	return READ_ONCE(*coverage_slot(key)) ^ (key & ~ALL_COVERED);
}

__noinline __u32 coverage_under(struct owner *owner, __u64 epoch, __u32 cgroup_id)
{
	if (!owner || !epoch || owner->uncounted || !owner->jails[0])
		return ALL_COVERED;
	__u64 key = coverage_key(epoch, owner->uid, cgroup_id), coverage = cached_coverage(key);

	if (coverage > ALL_COVERED && (coverage = work_out_coverage(owner)) != ALL_COVERED)
		*(volatile __u64 *)coverage_slot(key) = (key & ~ALL_COVERED) | coverage;
	return coverage;
}

static __always_inline __u32 with_process_rules(__u32 coverage, __u64 key)
{
	return coverage & PROCESS_RULES_EXIST && rule_set_of(key) ? ALL_COVERED : coverage;
}

/* By the owner that the process is charged to. */
__noinline __u32 coverage_of_process(__u64 key)
{
	struct process *process = process_at(key);

	if (!process)
		return ALL_COVERED;
	struct owner *owner = &process->sample.owner;

	return with_process_rules(coverage_under(owner, READ_ONCE(rules_epoch), innermost_jail(owner)), key);
}

static __always_inline __u32 cgroup_for_key(__u64 task_address, __u64 epoch)
{
	return epoch & CGROUPS_MATTER ? PEEK(jail_of(task_address), kn, id) : 0;
}

/* The key has the uid as it is outside root's containers, which the cgroup tells apart. */
__noinline __u32 learn_coverage(__u64 task_address, __u64 epoch, __u32 uid, __u32 cgroup_id)
{
	__u64 wider = epoch | (cgroup_id ? CGROUPS_MATTER : 0), key = coverage_key(wider, uid, cgroup_id);
	struct owner owner = {};

	find_owner(task_address, &owner);
	/* Its user or cgroup may have changed since the caller looked. */
	if ((owner.uid != uid && (!cgroup_id || owner.uid != IN_CONTAINER(uid))) ||
	    cgroup_for_key(task_address, wider) != cgroup_id)
		return ALL_COVERED;
	__u32 coverage = coverage_under(&owner, epoch, innermost_jail(&owner));

	if (coverage != ALL_COVERED)
		*(volatile __u64 *)coverage_slot(key) = (key & ~ALL_COVERED) | coverage;
	return coverage;
}

/* The test that a frequent hook begins with: loads, and no lookup or lock. What it leaves
 * uncounted, a pass or a change of owner catches up with. */
static __always_inline bool is_watched(struct task_struct *task, __u32 resources)
{
	struct task_struct *leader = task->group_leader;
	__u64 epoch = READ_ONCE(rules_epoch);

	if (!epoch || leader->flags & PF_EXITING)
		return true;
	const struct cred *cred = leader->real_cred;
	__u32 uid = cred->user_ns->level ? charged_uid(address_of(cred)) : cred->uid.val;
	__u64 wider = epoch | has_containers * CGROUPS_MATTER;
	__u32 cgroup_id = cgroup_for_key(address_of(leader), wider);
	__u64 coverage = cached_coverage(coverage_key(wider, uid, cgroup_id));

	if (coverage > ALL_COVERED)
		coverage = learn_coverage(address_of(leader), epoch, uid, cgroup_id);
	if (coverage & PROCESS_RULES_EXIST)
		coverage = with_process_rules(coverage, address_of(task->signal));
	return coverage & resources;
}
