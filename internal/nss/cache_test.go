package nss

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// scripted answers as a test says.
type scripted struct {
	System
	userID   func(name string) (uint32, error)
	groupsOf func(uid uint32) ([]uint32, error)
}

func (s scripted) UserID(name string) (uint32, error)    { return s.userID(name) }
func (s scripted) GroupsOf(uid uint32) ([]uint32, error) { return s.groupsOf(uid) }

// GroupName shows that the directory is up, so the loss of a group is believed.
func (scripted) GroupName(uint32) (string, error) { return "staff", nil }

// cacheOf takes the uid 5 for local, so that no loss of it is doubted.
func cacheOf(s scripted) *Cache {
	c := NewCacheOf(s)
	c.readFiles = func() *localFiles { return &localFiles{users: map[uint32]LocalUser{5: {"lou", []uint32{5}}}} }
	c.Refresh()
	return c
}

func TestAHungLookupHoldsUpNoOther(t *testing.T) {
	answer := make(chan uint32)
	c := cacheOf(scripted{userID: func(name string) (uint32, error) {
		if name == "slow" {
			return <-answer, nil
		}
		return 1, nil
	}})
	impatient, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := c.UserID(impatient, "slow"); !errors.Is(err, ErrSlow) {
		t.Errorf("got %v", err)
	}
	if got, err := c.UserID(t.Context(), "quick"); got != 1 || err != nil {
		t.Errorf("got %d, %v", got, err)
	}
	answer <- 7
	if got, err := c.UserID(t.Context(), "slow"); got != 7 || err != nil {
		t.Errorf("the late answer was not kept: %d, %v", got, err)
	}
}

func TestRefreshKeepsAnswersThroughAnOutage(t *testing.T) {
	value, failure := uint32(0), ErrUnknown
	c := cacheOf(scripted{userID: func(string) (uint32, error) { return value, failure }})
	_, _ = c.UserID(t.Context(), "lou")
	for _, step := range []struct {
		value   uint32
		err     error
		changed bool
		want    uint32
	}{
		{0, ErrUnknown, false, 0}, {5, nil, true, 5}, {5, nil, false, 5}, {0, errors.New("server down"), false, 5}, {0, ErrUnknown, true, 0},
	} {
		value, failure = step.value, step.err
		changed := c.Refresh()
		if got, _ := c.UserID(t.Context(), "lou"); changed != step.changed || got != step.want {
			t.Errorf("%+v: changed %v, value %d", step, changed, got)
		}
	}
}

func TestAHungFetchCostsItsPatienceOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		answer := make(chan []uint32)
		c := cacheOf(scripted{groupsOf: func(uint32) ([]uint32, error) { return <-answer, nil }})
		var heard atomic.Int32
		c.OnGroupChange(func() { heard.Add(1) })
		began := time.Now()
		first, second := c.Fetch(time.Second, GroupsOf(5)), c.Fetch(time.Second, GroupsOf(5))
		if _, err := c.Known(GroupsOf(5)); first || second || time.Since(began) != time.Second || !errors.Is(err, ErrSlow) {
			t.Errorf("answered %v and %v in %v, %v", first, second, time.Since(began), err)
		}
		answer <- []uint32{5}
		synctest.Wait()
		if !c.Fetch(0, GroupsOf(5)) || !slices.Equal(c.KnownGroups()[5], []uint32{5}) || heard.Load() != 1 {
			t.Errorf("the late answer gave %v, and %d calls", c.KnownGroups(), heard.Load())
		}
	})
}

func TestOnlyAFollowedAnswerPlacesAnew(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var group atomic.Uint32
		c := cacheOf(scripted{groupsOf: func(uint32) ([]uint32, error) { return []uint32{group.Load()}, nil }})
		changeAndFetch := func() {
			group.Add(1)
			time.Sleep(2 * lifetime)
			c.Fetch(time.Second, GroupsOf(5))
			synctest.Wait()
		}
		changeAndFetch()
		changeAndFetch()
		if c.Refresh() || len(c.FollowedGroups()) > 0 {
			t.Errorf("what was only fetched counts for placement: %v", c.FollowedGroups())
		}
		group.Add(1)
		time.Sleep(2 * lifetime)
		if got, _ := c.GroupsOf(t.Context(), 5); !slices.Equal(got, []uint32{3}) || c.Refresh() {
			t.Errorf("the first followed answer is %v, or counts as a change", got)
		}
		if changeAndFetch(); !c.Refresh() || c.Refresh() {
			t.Error("a change that Fetch met first is not reported just once")
		}
	})
}

func TestCacheAgreesWithTheSystem(t *testing.T) {
	cache := NewCache()
	uid, uidErr := cache.UserID(t.Context(), "root")
	name, nameErr := cache.GroupName(t.Context(), 0)
	if _, absent := cache.UserID(t.Context(), "no such user"); uid != 0 || name != "root" || errors.Join(uidErr, nameErr) != nil || !errors.Is(absent, ErrUnknown) {
		t.Errorf("%d %v, %q %v, %v", uid, uidErr, name, nameErr, absent)
	}
}
