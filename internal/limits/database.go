package limits

import (
	"cmp"
	"slices"

	"corral/rules/rctl"
	"corral/rules/source"
)

// entry is a rule and why it is there: a file has it, it was added, or both.
type entry struct {
	rule   rctl.Rule
	source string
	added  bool
	// dormant marks a saved rule that cannot be enforced now. It is kept, and tried at each reload.
	dormant bool
}

// database is the rules for users, classes and jails, oldest first, with one in each slot.
// Process rules live in the kernel. A database is never modified: a change makes a new one.
type database []entry

func (db database) where(keep func(entry) bool) database {
	return slices.DeleteFunc(slices.Clone(db), func(e entry) bool { return !keep(e) })
}

func (db database) rules() []rctl.Rule {
	rules := make([]rctl.Rule, len(db))
	for i, e := range db {
		rules[i] = e.rule
	}
	return rules
}

func (db database) inForce() []rctl.Rule {
	return db.where(func(e entry) bool { return !e.dormant }).rules()
}

func (db database) added() database { return db.where(func(e entry) bool { return e.added }) }

// with appends entries. Each replaces the one in its slot, and keeps the source of an equal rule.
func (db database) with(entries database) database {
	all := slices.Concat(db, entries)
	latest := make(map[rctl.Rule]int, len(all))
	for i, e := range all {
		if earlier, taken := latest[e.rule.Slot()]; taken {
			if all[earlier].rule == e.rule {
				all[i].source = cmp.Or(e.source, all[earlier].source)
			}
			all[earlier] = entry{}
		}
		latest[e.rule.Slot()] = i
	}
	return slices.DeleteFunc(all, func(e entry) bool { return e == entry{} })
}

// reloaded has the files' rules under the added ones.
func (db database) reloaded(fromFiles []rctl.FileRule) database {
	var next, added database
	for _, r := range fromFiles {
		if r.Rule.Subject.Kind != rctl.Process {
			next = append(next, entry{rule: r.Rule, source: r.Position.FileLine()})
		}
	}
	for _, e := range db.added() {
		added = append(added, entry{rule: e.rule, added: true})
	}
	return next.with(added)
}

// warnOfOverrides points out the lines that an added rule keeps from applying.
func (db database) warnOfOverrides(fromFiles []rctl.FileRule, ds *source.Diagnostics) {
	added := map[rctl.Rule]rctl.Rule{}
	for _, e := range db.added() {
		added[e.rule.Slot()] = e.rule
	}
	for _, r := range fromFiles {
		if twin, taken := added[r.Rule.Slot()]; taken && twin != r.Rule {
			ds.Warnf(r.Position, "overridden by %s, added with `rctl -a`; remove that with `rctl -r` and reload", twin)
		}
	}
}

var listingRank = [...]int{rctl.Process: 0, rctl.LoginClass: 1, rctl.User: 2, rctl.Jail: 3}

func compareSubjects(a, b rctl.Subject) int {
	return cmp.Or(listingRank[a.Kind]-listingRank[b.Kind], cmp.Compare(a.ID, b.ID), cmp.Compare(a.Name, b.Name))
}

// listing is in FreeBSD's order: processes, classes, users, jails, and each subject's newest first.
func (db database) listing(processRules []rctl.Rule) []Listed {
	listed := make([]Listed, 0, len(db)+len(processRules))
	for _, rule := range processRules {
		listed = append(listed, Listed{Rule: rule})
	}
	for _, e := range db {
		if !e.dormant {
			listed = append(listed, Listed{e.rule, e.source})
		}
	}
	slices.Reverse(listed)
	slices.SortStableFunc(listed, func(a, b Listed) int { return compareSubjects(a.Rule.Subject, b.Rule.Subject) })
	return listed
}
