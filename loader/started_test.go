package loader

import (
	"slices"
	"testing"
)

func TestAStuckReadCostsOnlyThatUsersNames(t *testing.T) {
	release := make(chan struct{})
	defer close(release)
	s := startedPaths{readOne: func(thread int, _ uint64) string {
		if thread == 2 {
			<-release
		}
		return "path"
	}}
	got := s.read([]listed{{Tid: 1, Uid: 7}, {Tid: 2, Uid: 7}, {Tid: 3, Uid: 8}, {Tid: 2, Uid: 7}, {Tid: 5, Uid: 9}})
	if want := []string{"path", "", "path", "", "path"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
