//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Decides what becomes of a process whose program or ids have changed. */

/* A reload deletes the old generation at once, so a match that it overtook is made again. */
GLOBAL int find_match(struct scratch *s)
{
	if (!s)
		return false;
	for (int attempt = 0; attempt < 2; attempt++) {
		__u32 generation = s->generation;
		struct control *shared = get_control();

		s->facts_read = false;
		classify_names(s);
		decide(s);
		if (!shared || READ_ONCE(shared->generation) == generation)
			return true;
		if (!load_settings(s))
			break;
	}
	return false;
}

/* Acts on s->match. */
GLOBAL int place(struct scratch *s, struct process *known)
{
	if (!s)
		return OUTCOME_LOST;
	/* Asked before the position is read: the daemon moves first and then drops the pending move. */
	if (known && is_pending(s->pid, known)) {
		s->facts_read = false;
		record_match(s, known);
		return submit(s);
	}
	__u32 spared = s->match.flags & RULE_SLICE && suits_slice(s) ? unified_slot(s) : MAX_HIERARCHIES;

	s->target_known = false;
	if (!s->match.open && in_destination(s, spared)) {
		if (s->match.flags & RULE_INHERIT) {
			record_match(s, NULL);
			remember(s);
		}
		return OUTCOME_IN_PLACE;
	}
	s->facts_read = false;
	read_facts(s);
	if (s->facts_known && s->facts.leave)
		return OUTCOME_LEFT;
	/* Before a move into a slice, the daemon looks at the real uid. */
	bool plain = s->facts_known && s->cause != CAUSE_SCAN && !(s->match.flags & RULE_SLICE);

	if (s->facts_known && (s->facts.in_unit || s->match.flags & RULE_SLICE) &&
	    spared == MAX_HIERARCHIES && s->match.hierarchies >> unified_slot(s) & 1) {
		int leaving = may_leave_unit(s);

		if (leaving == LEAVING_REFUSED && in_destination(s, unified_slot(s)))
			return OUTCOME_LEFT;
		if (leaving == LEAVING_ALLOWED && plain)
			note_home(s);
		if (leaving == LEAVING_UNKNOWN)
			plain = false;
	}
	record_match(s, NULL);
	int outcome = submit(s);

	if (outcome == OUTCOME_QUEUED && s->target_known && plain)
		send_express(s);
	return outcome;
}

/* Needs observe() and s->given. */
GLOBAL int match_process(struct scratch *s)
{
	if (!s)
		return OUTCOME_OUT_OF_SCOPE;
	struct process *known = find_process(s->pid);

	if (known && known->sticky)
		return OUTCOME_STICKY;
	if (known && known->inherits) {
		if (inherit_rule(s, &known->steps[0]))
			return OUTCOME_INHERITED;
		known->inherits = false;
	}
	if (!find_match(s))
		return OUTCOME_OUT_OF_SCOPE;
	if (s->cause != CAUSE_SCAN)
		count_hit(s->match.rule_id);
	if (s->match.flags & RULE_IGNORE)
		return OUTCOME_IGNORED;
	if (!s->match.rule_id && !s->match.open)
		return OUTCOME_UNMATCHED;
	return place(s, known);
}
