//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Picks the first matching rule by lookups alone. rules/match.go is the reference for it. */

#define NO_ORDER 0xffffffff

/* Without branches, which the verifier would follow at each link of a chain. */
static __always_inline __u64 fails(const struct candidate *candidate, __u64 failing_flags,
                                   __u64 failing_filters)
{
	__u64 filter = candidate->filter, has_filter = (filter + 255) >> 8;

	barrier_var(has_filter);
	return (candidate->flags & failing_flags) | (failing_filters >> ((filter - 1) & 63) & has_filter);
}

/* Two short loops verify faster than one long one. */
#define LINKS_AT_ONCE 12

/* Goes along a chain from the candidate, or else from the link. Returns the link to go on from, or 0. */
GLOBAL __u32 offer_some(struct scratch *s, struct candidate *candidate, __u32 link)
{
	if (!s)
		return 0;
	__u64 failing_flags = (1 - s->match.real_time) * RULE_REAL_TIME_ONLY, known = s->facts_known;

	barrier_var(known);
	__u64 failing_filters = ~s->facts.filters & -known;
	struct index_key key = {s->generation, link};

	if (link)
		candidate = LOOK_UP_GROWING(chains, &key);
#pragma nounroll
	for (int i = 1; candidate && fails(candidate, failing_flags, failing_filters); i++) {
		if (!(key.index = candidate->next) || i == LINKS_AT_ONCE)
			return key.index;
		candidate = LOOK_UP_GROWING(chains, &key);
	}
	if (!candidate || !candidate->order || candidate->order >= s->best.order)
		return 0;
	if (!candidate->filter || s->facts_known)
		s->best = *candidate;
	else if (candidate->order < s->open_order)
		s->open_order = candidate->order;
	return 0;
}

/* Offers the first rule of a chain whose condition does not fail. */
static __always_inline void offer(struct scratch *s, struct candidate *candidate)
{
	__u32 link = offer_some(s, candidate, 0);

#pragma nounroll
	for (int passed = LINKS_AT_ONCE; link && passed <= MAX_CHAIN; passed += LINKS_AT_ONCE)
		link = offer_some(s, NULL, link);
}

GLOBAL int offer_id(struct scratch *s, struct class *class, __u32 index, __u32 kind, __u32 id)
{
	if (!s || !class)
		return 0;
	if (kind == KIND_USER ? class->has_users : class->has_groups) {
		struct id_key key = {s->generation, index, kind, id};

		offer(s, LOOK_UP_GROWING(ids, &key));
	}
	if (kind == KIND_USER ? class->has_user_ranges : class->has_group_ranges) {
		struct range_key key = {128, s->generation, index, kind, __builtin_bswap32(id)};

		offer(s, bpf_map_lookup_elem(&id_ranges, &key));
	}
	return 0;
}

GLOBAL int offer_class(struct scratch *s, struct class *class, __u32 index)
{
	if (!s || !class)
		return 0;
	offer(s, &class->anyone);
	if (s->name_limits & NAME_NOT_FOR_IDS)
		return 0;
	offer_id(s, class, index, KIND_USER, s->match.uid);
	if (!class->first_group_order)
		return 0;
	if (!s->name_limits)
		offer_id(s, class, index, KIND_GROUP, s->match.gid);
	if (class->first_group_order >= s->best.order)
		return 0;

	struct member_key key = {s->generation, s->match.uid};
	struct membership *member = bpf_map_lookup_elem(&members, &key);

	if (!member) {
		if (class->first_group_order < s->open_order)
			s->open_order = class->first_group_order;
		return 0;
	}
	for (__u32 i = 0; i < MAX_GROUPS && i < member->count; i++)
		offer_id(s, class, index, KIND_GROUP, member->gids[i]);
	return 0;
}

/* The trie gives the longest prefix; the shorter ones match as well. */
GLOBAL int offer_name(struct scratch *s, __u32 index)
{
	if (!s)
		return 0;
	s->name_limits = index & (NAME_NOT_FOR_IDS | NAME_NOT_FOR_GID);
	index ^= s->name_limits;
	for (int i = 0; i < MAX_NESTED_PREFIXES && index; i++) {
		struct index_key key = {s->generation, index};
		struct class *class = LOOK_UP_GROWING(classes, &key);

		if (!class)
			break;
		offer_class(s, class, index);
		index = class->shorter_prefix;
	}
	return 0;
}

static __always_inline void adopt(struct match *match, const struct candidate *rule)
{
	match->rule_id = rule->rule_id;
	match->destination = rule->destination;
	match->flags = rule->flags;
	match->hierarchies = rule->hierarchies;
}

/* Completes s->match from its ids and classes: a rule, no rule, or open. */
GLOBAL int decide(struct scratch *s)
{
	if (!s)
		return 0;
	s->best = (struct candidate){.order = NO_ORDER};
	s->open_order = NO_ORDER;
	if (s->settings.has_filters)
		read_facts(s);
	for (int i = 0; i < NAME_CLASSES; i++) {
		__u32 index = s->match.classes[i];

		/* Mostly a program is started by its own name. */
		if (index && (i < NAME_CLASSES / 2 || index != s->match.classes[i - NAME_CLASSES / 2]))
			offer_name(s, index);
	}
	s->name_limits = 0;
	offer_class(s, &s->settings.no_program, 0);
	s->match.open = s->open_order < s->best.order;
	if (s->match.open)
		s->best = (struct candidate){};
	adopt(&s->match, &s->best);
	return 0;
}

static __always_inline void count_hit(__u64 rule_id)
{
	struct hits *counter = rule_id ? LOOK_UP_GROWING(rule_hits, &rule_id) : NULL;

	if (counter)
		__sync_fetch_and_add(&counter->hits, 1);
}

/* Returns the match's rule if it is in the current set and is still an inherit rule. */
static __always_inline struct candidate *inherit_rule(struct scratch *s, const struct match *match)
{
	struct rule_key key = {match->rule_id, s->generation};
	struct rule *rule = LOOK_UP_GROWING(rules, &key);

	return rule && rule->match.flags & RULE_INHERIT ? &rule->match : NULL;
}
