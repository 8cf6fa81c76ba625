package loader

import (
	"cmp"
	"maps"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"corral/loader/matcher"
)

// startedPaths reads given paths for a scan. A user can make a read of their memory block for
// good, with userfaultfd or FUSE; that costs the scan one wait, and that user's other processes
// are matched by their executable alone until the read returns.
type startedPaths struct {
	readOne func(thread int, address uint64) string

	mu sync.Mutex
	// stuckReads is by uid.
	stuckReads map[uint32]int
}

const (
	readPatience = 2 * time.Second
	// smallestShare is the fewest processes that are worth a reader of their own.
	smallestShare = 1024
)

// read asks one process for all of a user's that were forked from one exec, since each read makes
// the kernel copy a page that they shared.
func (s *startedPaths) read(processes []matcher.Listed) []string {
	type family struct {
		image, address uint64
		uid            uint32
	}
	familyOf := func(process matcher.Listed) family { return family{process.Image, process.GivenAddress, process.Uid} }
	speakerOf := map[family]matcher.Listed{}
	var speakers []matcher.Listed
	for _, process := range processes {
		if _, found := speakerOf[familyOf(process)]; !found {
			speakerOf[familyOf(process)], speakers = process, append(speakers, process)
		}
	}
	told := s.readEach(speakers)
	// A speaker may have exited.
	maps.Copy(told, s.readEach(slices.DeleteFunc(slices.Clone(processes), func(process matcher.Listed) bool {
		speaker := speakerOf[familyOf(process)]
		return process == speaker || told[speaker.Tid] != ""
	})))
	paths := make([]string, len(processes))
	for i, process := range processes {
		paths[i] = cmp.Or(told[speakerOf[familyOf(process)].Tid], told[process.Tid])
	}
	return paths
}

// readEach returns the paths by thread id.
func (s *startedPaths) readEach(processes []matcher.Listed) map[uint32]string {
	slots := make([]atomic.Pointer[string], len(processes))
	share := max(smallestShare, len(processes)/runtime.GOMAXPROCS(0)+1)
	var readers sync.WaitGroup
	for from := 0; from < len(processes); from += share {
		readers.Go(func() {
			for next, end := from, min(from+share, len(processes)); next < end; {
				next = s.readUntilStuck(processes[:end], slots, next)
			}
		})
	}
	readers.Wait()
	paths := make(map[uint32]string, len(slots))
	for i := range slots {
		if path := slots[i].Load(); path != nil {
			paths[processes[i].Tid] = *path
		}
	}
	return paths
}

// readUntilStuck returns the index to go on from.
func (s *startedPaths) readUntilStuck(processes []matcher.Listed, slots []atomic.Pointer[string], from int) int {
	// Setting at to -1 abandons the reader.
	var at atomic.Int64
	at.Store(int64(from))
	done := make(chan struct{})
	go func() {
		defer close(done)
		for i := from; i < len(processes); i++ {
			if !s.isStuck(processes[i].Uid) {
				slots[i].Store(new(s.readOne(int(processes[i].Tid), processes[i].GivenAddress)))
			}
			if !at.CompareAndSwap(int64(i), int64(i+1)) {
				return
			}
		}
	}()
	for seen := int64(from); ; seen = at.Load() {
		select {
		case <-done:
			return len(processes)
		case <-time.After(readPatience):
		}
		if seen < int64(len(processes)) && at.CompareAndSwap(seen, -1) {
			uid := processes[seen].Uid
			s.addStuck(uid, 1)
			go func() {
				<-done
				s.addStuck(uid, -1)
			}()
			return int(seen) + 1
		}
	}
}

func (s *startedPaths) isStuck(uid uint32) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.stuckReads[uid] > 0
}

func (s *startedPaths) addStuck(uid uint32, more int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stuckReads == nil {
		s.stuckReads = map[uint32]int{}
	}
	if s.stuckReads[uid] += more; s.stuckReads[uid] == 0 {
		delete(s.stuckReads, uid)
	}
}
