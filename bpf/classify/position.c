//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Reads which cgroups a process is in. */

#define ALL_HIERARCHIES 0xffff
#define MAX_CGROUP_DEPTH 64
/* Hierarchies that the daemon has no mount of are in the list too. */
#define MAX_LINKS 32

static __always_inline struct cgroup *parent_of(struct cgroup *cgroup)
{
	return PEEK(cgroup, self.parent, cgroup);
}

/* A process that rctl has paused in a leaf named corral.pause* counts as being in the parent. */
static __always_inline __u64 id_of(struct cgroup *cgroup)
{
	struct kernfs_node *node = PEEK(cgroup, kn);

	if (peek_word(PEEK(node, name)) == 0x702e6c6172726f63 /* "corral.p" */) {
		cgroup = parent_of(cgroup);
		node = PEEK(cgroup, kn);
	}
	return PEEK(node, id);
}

/* Returns MAX_HIERARCHIES for a hierarchy that is not mounted. */
GLOBAL __u32 slot_of(struct settings *settings, __u32 hierarchy)
{
	for (__u32 slot = 0; settings && slot < MAX_HIERARCHIES && slot < settings->hierarchy_count; slot++)
		if (settings->hierarchy_ids[slot] == hierarchy)
			return slot;
	return MAX_HIERARCHIES;
}

/* Returns the slot's bit if it is a wanted one. */
GLOBAL int note_cgroup(struct scratch *s, __u64 address, __u32 wanted)
{
	struct cgroup *cgroup = (void *)address;

	if (!s)
		return 0;
	__u64 slot = slot_of(&s->settings, PEEK(cgroup, root, hierarchy_id));

	barrier_var(slot);
	if (slot >= MAX_HIERARCHIES || !(wanted >> slot & 1))
		return 0;
	s->here.position.cgroup_ids[slot] = id_of(cgroup);
	return 1 << slot;
}

/* Fills the wanted slots of s->here, and zeroes the others. */
GLOBAL int read_position(struct scratch *s, __u32 wanted)
{
	if (!s)
		return 0;
	struct task_struct *task = (void *)s->task;
	struct css_set *set = PEEK(task, cgroups);
	struct list_head *head = (void *)set + bpf_core_field_offset(struct css_set, cgrp_links);
	struct list_head *node = head;

	__builtin_memset(&s->here, 0, sizeof(s->here));
	s->here.generation = s->generation;
	s->css_set = (__u64)set;
	for (int i = 0; i < MAX_LINKS; i++) {
		node = PEEK(node, next);
		if (node == head || !node || !wanted)
			break;
		struct cgrp_cset_link *link =
		    (void *)node - bpf_core_field_offset(struct cgrp_cset_link, cgrp_link);

		wanted &= ~note_cgroup(s, (__u64)PEEK(link, cgrp), wanted);
	}
	return 0;
}

/* Reads the whole position and what the daemon knows of it, once for each match. */
GLOBAL int read_facts(struct scratch *s)
{
	if (!(s = as_map_value(s)) || s->facts_read)
		return 0;
	read_position(s, ALL_HIERARCHIES);
	struct cgroup_facts *facts = bpf_map_lookup_elem(&origins, &s->here);

	s->facts_read = true;
	s->facts_known = false;
	if (facts) {
		s->facts_known = true;
		s->facts = *facts;
	}
	return 0;
}

static __always_inline __u32 unified_slot(struct scratch *s)
{
	return slot_of(&s->settings, 0);
}

/* Whether the process is already where s->match would put it, in all slots but the spared one. */
GLOBAL int in_destination(struct scratch *s, __u64 spared)
{
	if (!(s = as_map_value(s)) || !s->match.hierarchies)
		return false;
	__u32 wanted = s->match.hierarchies & ~(1 << spared);

	s->target_known = false;
	if (!wanted)
		return true;
	struct destination_key *key = &s->destination;
	__u8 flags = s->match.flags;

	key->destination = s->match.destination;
	key->generation = s->generation;
	key->uid = flags & RULE_BY_UID ? s->match.uid : 0;
	key->gid = flags & RULE_BY_GID ? s->match.gid : 0;
	key->pid = flags & RULE_BY_PID ? s->match.pid : 0;
	if (flags & RULE_BY_PROGRAM)
		__builtin_memcpy(key->program, s->match.program, PROGRAM_BYTES);
	else
		__builtin_memset(key->program, 0, PROGRAM_BYTES);

	struct position *destination = bpf_map_lookup_elem(&destinations, key);
	__u64 difference = 0;

	if (!destination)
		return false;
	s->facts_read = false;
	s->target = *destination;
	s->target_known = true;
	barrier_var(spared);
	if (spared < MAX_HIERARCHIES)
		s->target.cgroup_ids[spared] = 0;
	read_position(s, wanted);
	for (int slot = 0; slot < MAX_HIERARCHIES; slot++)
		difference |= s->target.cgroup_ids[slot] ^ s->here.position.cgroup_ids[slot];
	/* Or the compiler would branch at each slot. */
	barrier_var(difference);
	return !difference;
}

#define FOUND 1

/* Returns FOUND if the cgroup has that id, and otherwise its parent. */
GLOBAL __u64 search_level(__u64 address, __u64 wanted)
{
	struct cgroup *cgroup = (void *)address;

	return PEEK(cgroup, kn, id) == wanted ? FOUND : (__u64)parent_of(cgroup);
}

/* Whether Corral may touch the process at all. */
GLOBAL int in_scope(struct settings *settings, __u64 task_address, __u32 pid)
{
	if (!settings || pid == 1 || pid == settings->daemon_pid)
		return false;
	if (!settings->only_under)
		return true;
	__u64 cgroup = (__u64)PEEK((struct task_struct *)task_address, cgroups, dfl_cgrp);

#pragma nounroll
	for (int depth = 0; depth < MAX_CGROUP_DEPTH && cgroup > FOUND; depth++)
		cgroup = search_level(cgroup, settings->only_under);
	return cgroup == FOUND;
}
