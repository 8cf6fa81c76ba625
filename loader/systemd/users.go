package systemd

import (
	"context"
	"errors"
	"math"
	"slices"
	"sync"

	"corral/internal/nss"
	"corral/rules"
)

// users finds the slice rule of an account. Local accounts get theirs in advance, from the files
// alone, so that it binds even a login while no daemon runs. NSS is asked once a user shows up.
type users struct {
	accounts *nss.Cache

	mu    sync.Mutex
	local map[uint32]nss.LocalUser
	seen  map[uint32]bool
}

func newUsers(cache *nss.Cache) *users { return &users{accounts: cache, seen: map[uint32]bool{}} }

// readLocal returns the slices of the local accounts that have changed.
func (u *users) readLocal() (changed []string) {
	local := nss.LocalUsers()
	u.mu.Lock()
	defer u.mu.Unlock()
	for uid, user := range local {
		if before := u.local[uid]; before.Name != user.Name || !slices.Equal(before.Groups, user.Groups) {
			changed = append(changed, sliceOf(uid))
		}
		delete(u.local, uid)
	}
	for uid := range u.local {
		changed = append(changed, sliceOf(uid))
	}
	u.local = local
	return changed
}

func (u *users) noteSeen(uid uint32) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.seen[uid] = true
}

// slices lists those of every known user.
func (u *users) slices() (units []string) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for uid := range u.seen {
		units = append(units, sliceOf(uid))
	}
	for uid := range u.local {
		units = append(units, sliceOf(uid))
	}
	return units
}

// sliceRule returns nil unless the account's rule is one with the slice option.
func (u *users) sliceRule(ctx context.Context, s *setup, uid uint32) (rule *rules.Rule, values rules.Values, groups []uint32, err error) {
	if !s.hasSliceRules {
		return nil, values, nil, nil
	}
	u.mu.Lock()
	user, isLocal := u.local[uid]
	fromNSS := u.seen[uid] || !isLocal
	u.mu.Unlock()
	if fromNSS {
		if user.Groups, err = u.accounts.GroupsOf(ctx, uid); err != nil && !errors.Is(err, nss.ErrUnknown) {
			return nil, values, nil, err
		}
		user.Name, _ = u.accounts.UserName(ctx, uid)
	}
	rule = SliceRuleFor(s.bound, uid, user.Groups)
	values = rules.Values{UID: uid, GID: primaryOf(user.Groups), User: user.Name}
	if rule != nil && rule.Uses()&rules.UsesGroupName != 0 {
		values.Group, _ = u.accounts.GroupName(ctx, values.GID)
	}
	return rule, values, user.Groups, nil
}

// SliceRuleFor returns the rule for a login of the account, if that is a line with the slice option.
func SliceRuleFor(bound *rules.Bound, uid uint32, groups []uint32) *rules.Rule {
	rule := bound.Match(rules.Process{UID: uid, GID: primaryOf(groups), Groups: groups, Cgroups: []string{SliceCgroup(uid)}})
	if rule == nil || !rule.Slice || rule.For != "" {
		return nil
	}
	return rule
}

func primaryOf(groups []uint32) uint32 {
	if len(groups) == 0 {
		return math.MaxUint32
	}
	return groups[0]
}
