package ruledb

import (
	"cmp"
	"slices"
	"time"

	"corral/rules/rctl"
	"corral/rules/source"
)

// entry is a rule and why it is there: a file has it, it was added, or both.
type entry struct {
	rule   rctl.Rule
	source string
	added  bool
	// until is when a rule added with --for ends.
	until time.Time
	// dormant marks a saved rule that cannot be enforced now. It is kept, and tried at each reload.
	dormant bool
	// removed marks a rule of the files that `rctl -r` has taken away until the next reload.
	removed bool
}

// list is the rules for users, classes and jails, oldest first.
// Process rules live in the kernel. A list is never modified: a change makes a new one.
type list []entry

func (db list) where(keep func(entry) bool) list {
	return slices.DeleteFunc(slices.Clone(db), func(e entry) bool { return !keep(e) })
}

func (db list) rules() []rctl.Rule {
	rules := make([]rctl.Rule, len(db))
	for i, e := range db {
		rules[i] = e.rule
	}
	return rules
}

// current leaves out what is dormant, and what a timed rule stands in for.
func (db list) current() list {
	live := db.where(func(e entry) bool { return !e.dormant })
	if !slices.ContainsFunc(live, entry.isTimed) {
		return live
	}
	latest, lasting := map[rctl.Rule]entry{}, map[rctl.Rule]entry{}
	for _, e := range live {
		if !e.isTimed() {
			lasting[e.rule] = e
		}
		// A rule that would come back unchanged has no end.
		latest[e.rule.Slot()] = cmp.Or(lasting[e.rule], e)
	}
	return live.where(func(e entry) bool { return latest[e.rule.Slot()] == e })
}

func (db list) inForce() []rctl.Rule { return db.current().rules() }

func (db list) added() list { return db.where(func(e entry) bool { return e.added }) }

// with appends entries. Each replaces those in its slot, and keeps the source of an equal rule. A
// timed one replaces only its timed equal, and stands in for the others until it ends.
func (db list) with(entries list) list {
	all := slices.Concat(db, entries)
	slots := make(map[rctl.Rule][]int, len(all))
	for i, e := range all {
		slots[e.rule.Slot()] = append(slices.DeleteFunc(slots[e.rule.Slot()], func(earlier int) bool {
			old := all[earlier]
			if e.isTimed() && (!old.isTimed() || old.rule != e.rule) {
				return false
			}
			if old.rule == e.rule {
				all[i].source = cmp.Or(all[i].source, old.source)
			}
			all[earlier] = entry{}
			return true
		}), i)
	}
	return slices.DeleteFunc(all, func(e entry) bool { return e == entry{} })
}

func fileEntries(fromFiles []rctl.FileRule) (entries list) {
	for _, r := range fromFiles {
		if r.Rule.Subject.Kind != rctl.Process {
			entries = append(entries, entry{rule: r.Rule, source: r.Position.FileLine()})
		}
	}
	return entries
}

// over has the files' rules under the added ones.
func (db list) over(files list) list {
	added := db.added()
	for i := range added {
		added[i].source = ""
	}
	return files.where(func(e entry) bool { return !e.removed }).with(added)
}

// reloaded also wakes what is dormant.
func (db list) reloaded(fromFiles []rctl.FileRule) list {
	next := db.over(fileEntries(fromFiles))
	for i := range next {
		next[i].dormant = false
	}
	return next
}

// warnOfOverrides points out the lines that an added rule keeps from applying.
func (db list) warnOfOverrides(fromFiles []rctl.FileRule, ds *source.Diagnostics) {
	added := map[rctl.Rule]rctl.Rule{}
	for _, e := range db.added() {
		if !e.isTimed() {
			added[e.rule.Slot()] = e.rule
		}
	}
	for _, r := range fromFiles {
		if twin, taken := added[r.Rule.Slot()]; taken && twin != r.Rule {
			ds.Warnf(r.Position, "overridden by %s, added with `rctl -a`; remove that with `rctl -r`", twin)
		}
	}
}

var listingRank = [...]int{rctl.Process: 0, rctl.LoginClass: 1, rctl.User: 2, rctl.Jail: 3}

func compareSubjects(a, b rctl.Subject) int {
	return cmp.Or(listingRank[a.Kind]-listingRank[b.Kind], cmp.Compare(a.ID, b.ID), cmp.Compare(a.Name, b.Name))
}

// listing is in FreeBSD's order: processes, classes, users, jails, and each subject's newest first.
func (db list) listing(processRules []rctl.Rule) []Listed {
	listed := make([]Listed, 0, len(db)+len(processRules))
	for _, rule := range processRules {
		listed = append(listed, Listed{Rule: rule})
	}
	for _, e := range db.current() {
		listed = append(listed, Listed{e.rule, e.source, e.until})
	}
	slices.Reverse(listed)
	slices.SortStableFunc(listed, func(a, b Listed) int { return compareSubjects(a.Rule.Subject, b.Rule.Subject) })
	return listed
}
