package hook

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"

	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/internal/pins"
	"corral/rules/rctl"
)

type classes = account.AccountClasses

const fewClasses = len(classes{}.Gids)

// gidsIn returns them with the default class first.
func (k *Kernel) gidsIn(c *classes) []uint32 {
	if int(c.Count) <= fewClasses {
		return slices.Clone(c.Gids[:c.Count])
	}
	list, _ := lookup[account.AccountClassList](k.maps.ClassLists, c.Gids[fewClasses-1])
	return list.Gids[:c.Count]
}

// storeClasses is the reverse.
func (k *Kernel) storeClasses(gids []uint32) (c classes, err error) {
	var list account.AccountClassList
	c.Count = uint32(copy(list.Gids[:], gids))
	if copy(c.Gids[:], gids) == len(gids) {
		return c, nil
	}
	text, _ := binary.Append(nil, binary.NativeEndian, list.Gids)
	key := &c.Gids[fewClasses-1]
	for *key = crc32.ChecksumIEEE(text); ; *key++ {
		if found, isTaken := lookup[account.AccountClassList](k.maps.ClassLists, *key); !isTaken {
			return c, k.maps.ClassLists.Put(key, &list)
		} else if found == list {
			return c, nil
		}
	}
}

// dropUnusedLists comes before the next change, and not after the last: a hook may still have had a key then.
func (k *Kernel) dropUnusedLists(members map[uint32]classes) (err error) {
	unused := map[uint32]bool{}
	for key := range pins.Entries[uint32, account.AccountClassList](k.maps.ClassLists, &err) {
		unused[key] = true
	}
	for _, c := range members {
		delete(unused, c.Gids[fewClasses-1])
	}
	return errors.Join(err, removeMissing(k.maps.ClassLists, unused, nil))
}

// writeMembers tells the kernel who is in the named classes, and has it move their usage.
func (k *Kernel) writeMembers(p *plan.Plan) (err error) {
	old, groups := map[uint32]classes{}, map[uint32][]uint32{}
	for uid, c := range pins.Entries[uint32, classes](k.maps.Members, &err) {
		old[uid] = *c
	}
	if err == nil {
		err = k.dropUnusedLists(old)
	}
	// A range has its members whether or not NSS answers. Their groups stay as they were.
	if len(p.Ranges) > 0 {
		for key, user := range pins.Entries[plan.Subject, Account](k.maps.Accounts, &err) {
			if key.Kind == account.AccountKindUSER {
				groups[key.Id] = k.gidsIn(&user.Classes)
			}
		}
	}
	if len(p.Classes) > 0 {
		maps.Copy(groups, p.Groups)
	} else {
		err = errors.Join(err, removeMissing(k.maps.Members, old, nil))
	}
	for uid := range groups {
		gids := p.ClassesOf(uid, groups[uid])
		user, exists := k.Account(plan.SubjectOf(rctl.User, uid))
		if had := k.gidsIn(&user.Classes); exists && slices.ContainsFunc(gids, func(gid uint32) bool { return !slices.Contains(had, gid) }) {
			err = errors.Join(err, k.catchUp())
		}
		next, failure := k.storeClasses(gids)
		if before, had := old[uid]; failure == nil && (!had || before != next) {
			failure = k.maps.Members.Put(uid, &next)
		}
		if failure != nil {
			k.Failures.Note(FailedBinding, fmt.Errorf("store the classes of uid %d: %w", uid, failure))
		}
	}
	return errors.Join(err, k.iterateMap(account.AccountProgSyncUsers, k.maps.Accounts))
}
