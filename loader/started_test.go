package loader

import (
	"slices"
	"strconv"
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

func TestEachOfManyProcessesGetsItsOwnPath(t *testing.T) {
	s := startedPaths{readOne: func(thread int, _ uint64) string { return strconv.Itoa(thread) }}
	processes, want := make([]listed, 3*smallestShare+1), make([]string, 3*smallestShare+1)
	for i := range processes {
		processes[i].Tid, want[i] = uint32(i), strconv.Itoa(i)
	}
	if !slices.Equal(s.read(processes), want) {
		t.Error("some paths are missing or out of place")
	}
}
