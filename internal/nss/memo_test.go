package nss

import (
	"context"
	"errors"
	"testing"
)

func TestAHungLookupHoldsUpNoOther(t *testing.T) {
	answer := make(chan int)
	m := NewMemo(func(key string) (int, error) {
		if key == "slow" {
			return <-answer, nil
		}
		return 1, nil
	}, maxLookupsAtOnce)
	impatient, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := m.Get(impatient, "slow"); !errors.Is(err, ErrSlow) {
		t.Errorf("got %v", err)
	}
	if got, err := m.Get(t.Context(), "quick"); got != 1 || err != nil {
		t.Errorf("got %d, %v", got, err)
	}
	answer <- 7
	if got, err := m.Get(t.Context(), "slow"); got != 7 || err != nil {
		t.Errorf("the late answer was not kept: %d, %v", got, err)
	}
}

func TestRefreshKeepsAnswersThroughAnOutage(t *testing.T) {
	value, failure := 0, ErrUnknown
	m := NewMemo(func(string) (int, error) { return value, failure }, maxLookupsAtOnce)
	_, _ = m.Get(t.Context(), "key")
	for _, step := range []struct {
		value   int
		err     error
		changed bool
		want    int
	}{
		{0, ErrUnknown, false, 0}, {5, nil, true, 5}, {5, nil, false, 5}, {0, errors.New("server down"), false, 5}, {0, ErrUnknown, true, 0},
	} {
		value, failure = step.value, step.err
		changed := m.Refresh()
		if got, _ := m.Get(t.Context(), "key"); changed != step.changed || got != step.want {
			t.Errorf("%+v: changed %v, value %d", step, changed, got)
		}
	}
}

func TestCacheAgreesWithTheSystem(t *testing.T) {
	cache := NewCache()
	uid, uidErr := cache.UserID(t.Context(), "root")
	name, nameErr := cache.GroupName(t.Context(), 0)
	if _, absent := cache.UserID(t.Context(), "no such user"); uid != 0 || name != "root" || errors.Join(uidErr, nameErr) != nil || !errors.Is(absent, ErrUnknown) {
		t.Errorf("%d %v, %q %v, %v", uid, uidErr, name, nameErr, absent)
	}
}
