package table

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"corral/accounting/internal/failures"
	"corral/accounting/internal/kernel"
	"corral/accounting/internal/subjects"
	"corral/bpf/account"
	"corral/internal/pins"
	"corral/rules/rctl"
)

// ClassesOf returns the default class and then a user's named classes, and whether they all fit.
func (t *Table) ClassesOf(uid uint32, groups []uint32) (list kernel.ClassList, fit bool) {
	if uid == 0 {
		return list, true
	}
	list.Count, list.Gids[0] = 1, kernel.DefaultClass
	for _, gid := range slices.Concat(groups, t.rangesWith(uid, uid)) {
		if _, is := t.Classes[gid]; !is || slices.Contains(list.Gids[:list.Count], gid) {
			continue
		}
		if int(list.Count) == kernel.MaxClasses {
			return list, false
		}
		list.Gids[list.Count] = gid
		list.Count++
	}
	return list, true
}

func joinsAny(old, next kernel.ClassList) bool {
	return slices.ContainsFunc(next.Gids[:next.Count], func(gid uint32) bool { return !slices.Contains(old.Gids[:old.Count], gid) })
}

// ResolveClasses asks NSS about the rules' classes, and about everyone who may be in one.
func (f *InForce) ResolveClasses(rules []rctl.Rule, patience time.Duration) {
	var names []string
	for _, rule := range rules {
		if rule.Subject.Kind == rctl.LoginClass && rule.Subject.Name != rctl.DefaultClass {
			names = append(names, rule.Subject.Name)
		}
	}
	if len(names) > 0 {
		uids, _ := f.kernel.Users()
		f.classes.Resolve(names, append(uids, subjects.LocalUsers()...), patience)
	}
}

// writeMembers tells the kernel who is in the named classes, and has it move their usage.
func (f *InForce) writeMembers(t *Table) (err error) {
	old := map[uint32]kernel.ClassList{}
	for uid, list := range pins.Entries[uint32, kernel.ClassList](f.kernel.Maps.Members, &err) {
		old[uid] = *list
	}
	if len(t.Classes) == 0 {
		for uid := range old {
			err = errors.Join(err, kernel.Remove(f.kernel.Maps.Members, uid))
		}
	} else {
		memberships := f.classes.Memberships()
		// A range has its members whether or not NSS answers. Their groups stay as they were.
		for key, user := range pins.Entries[kernel.SubjectKey, account.AccountAccount](f.kernel.Maps.Accounts, &err) {
			if _, answered := memberships[key.Id]; key.Kind == account.AccountKindUSER && !answered && len(t.Ranges) > 0 {
				memberships[key.Id] = slices.Clone(user.Classes.Gids[:user.Classes.Count])
			}
		}
		for uid, groups := range memberships {
			list, fit := t.ClassesOf(uid, groups)
			if user, exists := kernel.Lookup[account.AccountAccount](f.kernel.Maps.Accounts, kernel.SubjectOf(rctl.User, uid)); exists && joinsAny(user.Classes, list) {
				err = errors.Join(err, f.kernel.CatchUp())
			}
			if !fit {
				f.failures.Note(failures.Binding, fmt.Errorf("uid %d is in more than %d classes that have rules; the others do not apply", uid, kernel.MaxClasses-1))
			}
			if before, had := old[uid]; !had || before != list {
				f.failures.Note(failures.Binding, f.kernel.Maps.Members.Put(uid, &list))
			}
		}
	}
	return errors.Join(err, f.kernel.IterateMap(account.AccountProgSyncUsers, f.kernel.Maps.Accounts))
}
