package loader

import (
	"slices"
	"strconv"
	"testing"

	"corral/loader/matcher"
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
	got := s.read([]matcher.Listed{{Tid: 1, Uid: 7}, {Tid: 2, Uid: 7, Image: 2}, {Tid: 3, Uid: 8}, {Tid: 4, Uid: 7, Image: 4}, {Tid: 5, Uid: 9}})
	if want := []string{"path", "", "path", "", "path"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestEachOfManyProcessesGetsItsOwnPath(t *testing.T) {
	s := startedPaths{readOne: func(thread int, _ uint64) string { return strconv.Itoa(thread) }}
	processes, want := make([]matcher.Listed, 3*smallestShare+1), make([]string, 3*smallestShare+1)
	for i := range processes {
		processes[i], want[i] = matcher.Listed{Tid: uint32(i), Image: uint64(i)}, strconv.Itoa(i)
	}
	if !slices.Equal(s.read(processes), want) {
		t.Error("some paths are missing or out of place")
	}
}

func TestOneProcessSpeaksForItsUsersForks(t *testing.T) {
	const exited = 4
	s := startedPaths{readOne: func(thread int, _ uint64) string {
		if thread == exited {
			return ""
		}
		return strconv.Itoa(thread)
	}}
	got := s.read([]matcher.Listed{
		{Tid: 1, Uid: 7, Image: 1}, {Tid: 2, Uid: 7, Image: 1}, {Tid: 3, Uid: 8, Image: 1},
		{Tid: exited, Uid: 7, Image: 2}, {Tid: 5, Uid: 7, Image: 2},
	})
	if want := []string{"1", "1", "3", "", "5"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
