//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Who pays for a task. */

__noinline __u64 ancestor_id(__u64 cgroup_address, __u64 level)
{
	struct cgroup *cgroup = (void *)cgroup_address;

	if (!bpf_core_field_exists(cgroup->ancestors))
		return peek_word(((struct cgroup___ids *)cgroup)->ancestor_ids + level);
	return PEEK((struct cgroup *)peek_word(cgroup->ancestors + level), kn, id);
}

/* A paused process counts as being where it was. */
static __always_inline bool is_pause_leaf(struct cgroup *cgroup)
{
	const char *name = PEEK(cgroup, kn, name);

	return peek_word(name) == 0x702e6c6172726f63 /* "corral.p" */ &&
	       peek_word(name + 4) == 0x65737561702e6c61 /* "al.pause" */;
}

static __always_inline bool scope_holds(struct settings *config, struct cgroup *cgroup)
{
	return !config->scope || (PEEK(cgroup, level) >= config->scope_level &&
	                          ancestor_id((__u64)cgroup, config->scope_level) == config->scope);
}

/* A subordinate uid stands for the user whose container it is in, unless a rule names it. */
__noinline __u32 charged_uid(__u64 cred_address)
{
	const struct cred *cred = (void *)cred_address;
	__u32 uid = PEEK(cred, uid.val), owner = uid ? namespace_owner(cred) : 0;

	return owner && !bpf_map_lookup_elem(&named_users, &uid) ? owner : uid;
}

__noinline __u32 find_user(__u64 task_address)
{
	__u32 uid = charged_uid((__u64)PEEK((struct task_struct *)task_address, real_cred));

	return has_containers && container_level(task_address, 0) ? IN_CONTAINER(uid) : uid;
}

static __always_inline __u32 user_of(struct task_struct *task)
{
	const struct cred *cred = task->real_cred;

	return has_containers | cred->user_ns->level ? find_user(address_of(task)) : cred->uid.val;
}

static __always_inline void insert_namespace(struct owner *owner, __u64 pod_level)
{
	if (!IN_RANGE(pod_level, MAX_DEPTH - 1))
		return;
	__u32 pod = owner->jails[pod_level], *namespace = bpf_map_lookup_elem(&pod_namespaces, &pod);

	if (!namespace)
		return;
	for (__u64 level = MAX_DEPTH - 1; level > pod_level; level--)
		owner->jails[level] = owner->jails[level - 1];
	owner->jails[pod_level] = *namespace;
}

/* Fills in who pays for a task, but for owner->uncounted. */
__noinline int find_owner(__u64 task_address, struct owner *owner)
{
	struct task_struct *task = (void *)task_address;
	struct settings *config = single(&settings);
	struct cgroup *cgroup = jail_of(task_address);
	__u64 container = 0;
	int depth;

	if (!owner || !config)
		return 0;
	__builtin_memset(owner, 0, sizeof(*owner));
	if (!scope_holds(config, PEEK(task, cgroups, dfl_cgrp)))
		return 0;
	owner->uid = charged_uid((__u64)PEEK(task, real_cred));
	if (has_containers && (container = container_level(0, (__u64)cgroup)))
		owner->uid = IN_CONTAINER(owner->uid);
	depth = container == SPARED ? 0 : PEEK(cgroup, level);
	if (depth && is_pause_leaf(cgroup))
		depth--;
	for (int level = 0; level < MAX_DEPTH && level <= depth; level++)
		owner->jails[level] = ancestor_id((__u64)cgroup, level);
	insert_namespace(owner, container - 1);
	return 0;
}

static __always_inline __u32 innermost_jail(struct owner *owner)
{
	__u32 id = 0;

	for (__u64 i = 0; i < MAX_DEPTH && owner->jails[i]; i++)
		id = owner->jails[i];
	return id;
}
