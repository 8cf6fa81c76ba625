package loader

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"corral/bpf/classify"
	"corral/internal/nss"
	"corral/internal/pins"
	"corral/internal/probe"
	"corral/internal/proc"
	"corral/loader/matcher"
	"corral/loader/mover"
)

const (
	// scanRounds bounds the chase after processes that were mid-exec or born during a scan.
	scanRounds = 6
	// scanChunk is the room in the maps `chosen` and `given_paths`.
	scanChunk = 16384
	// A scan waits this long for NSS, and then for its moves; both go on without it.
	ScanPatience = 2 * time.Second
	drainTimeout = 10 * time.Second
)

// Scanner has the kernel judge processes that are already running.
type Scanner struct {
	ctx      context.Context
	kernel   *matcher.Objects
	mover    *mover.Mover
	accounts *nss.Cache
	reports  *matcher.Reporter
	log      *slog.Logger
	workers  sync.WaitGroup

	// Scans counts the scans of every process, and ConnectorOverruns the times that changes of uid were lost.
	Scans, ConnectorOverruns atomic.Uint64

	started startedPaths
	// judged is nil before the first scan.
	judged atomic.Pointer[census]
	// choosing guards the maps `chosen` and `given_paths`.
	choosing sync.Mutex
}

// newScanner returns a Scanner that works until ctx ends.
func newScanner(ctx context.Context, k *matcher.Objects, m *mover.Mover, names *nss.Cache, reports *matcher.Reporter, log *slog.Logger) *Scanner {
	return &Scanner{ctx: ctx, kernel: k, mover: m, accounts: names, reports: reports, log: log, started: startedPaths{readOne: matcher.GivenPath}}
}

// Start begins to make up for what the hooks miss, and says how changes of uid are followed.
func (s *Scanner) Start(withoutConnector bool) probe.Feature {
	s.workers.Go(func() { s.recoverLosses(s.ctx) })
	s.workers.Go(s.followMisses)
	return s.followCredentials(withoutConnector)
}

// Wait returns once the work of Start has ended with the context.
func (s *Scanner) Wait() { s.workers.Wait() }

// GivenPath returns the path that a process was started by, or "".
func (s *Scanner) GivenPath(process matcher.Listed) string {
	return s.started.read([]matcher.Listed{process})[0]
}

// Scan applies the rules to every running process, and waits for the moves.
func (s *Scanner) Scan(ctx context.Context) error {
	s.Scans.Add(1)
	all, err := s.takeCensus()
	if err != nil {
		return err
	}
	s.judged.Store(all)
	s.learnGroups(ctx, all.processes)
	if _, err := s.Judge(ctx, all.processes, 0, matcher.ScanRequest{Everything: true}); err != nil {
		return err
	}
	return s.drain(ctx)
}

// learnGroups spares each process of a new user a round trip, and lets inherit rules for groups
// find the descendants.
func (s *Scanner) learnGroups(ctx context.Context, processes []matcher.Listed) {
	p := s.kernel.Plan()
	if p == nil || p.Groups.Empty() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, ScanPatience)
	defer cancel()
	seen := map[uint32]bool{}
	for _, process := range processes {
		if seen[process.Uid] {
			continue
		}
		seen[process.Uid] = true
		if gids, _ := s.accounts.GroupsOf(ctx, process.Uid); ctx.Err() == nil {
			s.kernel.TeachMembership(p, process.Uid, gids, s.reports)
		}
	}
}

// Judge reports whether any of the processes, or a child born meanwhile, has to move. Unless the
// request names a pid, todo was every process born since that time.
func (s *Scanner) Judge(ctx context.Context, todo []matcher.Listed, bornSince uint64, request matcher.ScanRequest) (queued bool, err error) {
	judged := make(map[classify.ClassifyChosenKey]bool, len(todo))
	progressed := time.Now()
	for round := 0; round < scanRounds && len(todo) > 0 && ctx.Err() == nil; round++ {
		if round > 1 {
			proc.Sleep(ctx, time.Millisecond<<round)
		}
		again, noRoom := map[classify.ClassifyChosenKey]matcher.Listed{}, 0
		for chunk := range slices.Chunk(todo, scanChunk) {
			results, err := s.judgeChunk(chunk, request)
			if err != nil {
				return queued, err
			}
			for _, result := range results {
				switch key := chosenKey(result); result.Outcome {
				case classify.ClassifyOutcomeOUTCOME_LOST:
					noRoom++
					fallthrough
				case classify.ClassifyOutcomeOUTCOME_TRY_AGAIN:
					again[key] = result
				case classify.ClassifyOutcomeOUTCOME_QUEUED:
					queued, progressed = true, time.Now()
					fallthrough
				default:
					judged[key] = true
				}
			}
		}
		if noRoom > 0 && time.Since(progressed) > drainTimeout {
			return queued, fmt.Errorf("the kernel's maps have no room for %d processes", noRoom)
		} else if noRoom > 0 {
			// The moves just queued make room, so this round does not count.
			round--
			proc.Sleep(ctx, shortestRecoveryPause)
		}
		// One that ended unjudged may have left a child, which no longer shows whose it was.
		vanished := func(process matcher.Listed) bool {
			_, waits := again[chosenKey(process)]
			return !waits && !judged[chosenKey(process)]
		}
		if request.Pid == 0 && slices.ContainsFunc(todo, vanished) {
			born, err := s.ListBorn(bornSince)
			if err != nil {
				return queued, err
			}
			for _, process := range born {
				again[chosenKey(process)] = process
			}
		}
		todo, request.Everything = nil, false
		for key, process := range again {
			if !judged[key] {
				todo = append(todo, process)
			}
		}
	}
	return queued, ctx.Err()
}

// ListBorn lists the processes that began at that time or later.
func (s *Scanner) ListBorn(since uint64) ([]matcher.Listed, error) {
	all, err := s.kernel.VisitTasks(classify.ClassifyScanModeSCAN_LIST, matcher.ScanRequest{})
	return slices.DeleteFunc(all, func(process matcher.Listed) bool { return process.StartNs < since }), err
}

func chosenKey(process matcher.Listed) classify.ClassifyChosenKey {
	return classify.ClassifyChosenKey{Pid: uint64(process.Pid), ExecId: process.ExecId}
}

func (s *Scanner) judgeChunk(processes []matcher.Listed, request matcher.ScanRequest) (results []matcher.Listed, err error) {
	p := s.kernel.Plan()
	if p == nil {
		return nil, nil
	}
	paths := make([]string, len(processes))
	if p.HasPrograms {
		paths = s.started.read(processes)
	}

	s.choosing.Lock()
	defer s.choosing.Unlock()
	undo, err := s.choose(processes, paths)
	defer func() { err = errors.Join(err, undo()) }()
	if err == nil && p.HasInherit {
		_, err = s.kernel.VisitTasks(classify.ClassifyScanModeSCAN_MARK, request)
	}
	if err != nil {
		return nil, err
	}
	return s.kernel.VisitTasks(classify.ClassifyScanModeSCAN_JUDGE, request)
}

// choose tells the kernel which processes to judge, and the path that each was started by.
func (s *Scanner) choose(processes []matcher.Listed, paths []string) (undo func() error, err error) {
	chosen := matcher.NewBatch[classify.ClassifyChosenKey, classify.ClassifyGiven](s.kernel, classify.ClassifyMapChosen)
	texts := matcher.NewBatch[uint64, classify.ClassifyGivenPath](s.kernel, classify.ClassifyMapGivenPaths)
	keys, pathKeys := make([]classify.ClassifyChosenKey, len(processes)), map[string]uint64{}
	for i, process := range processes {
		pathKey, written := pathKeys[paths[i]]
		if !written {
			var path classify.ClassifyGivenPath
			pins.FillText(path.Text[:], paths[i])
			pathKey = uint64(i)
			pathKeys[paths[i]] = pathKey
			texts.Add(pathKey, path)
		}
		keys[i] = chosenKey(process)
		chosen.Add(keys[i], classify.ClassifyGiven{Address: process.GivenAddress, Path: pathKey})
	}
	return func() error {
		return errors.Join(matcher.DeleteAll(s.kernel.Table(classify.ClassifyMapChosen), keys),
			matcher.DeleteAll(s.kernel.Table(classify.ClassifyMapGivenPaths), slices.Collect(maps.Values(pathKeys))))
	}, errors.Join(chosen.Flush(), texts.Flush())
}

// drain waits until the moves queued so far are made, or no longer get fewer.
func (s *Scanner) drain(ctx context.Context) error {
	until, deadline := matcher.Now(), time.Now().Add(drainTimeout)
	fewest, progressed := -1, time.Now()
	for time.Since(progressed) < ScanPatience && time.Now().Before(deadline) {
		if err := s.mover.Wait(); err != nil {
			return err
		}
		pending, err := s.kernel.PendingKeys()
		pending = slices.DeleteFunc(pending, func(t matcher.PendingKey) bool { return t.SeenNs > until })
		if err = errors.Join(err, ctx.Err()); err != nil || len(pending) == 0 {
			return err
		}
		if fewest < 0 || len(pending) < fewest {
			fewest, progressed = len(pending), time.Now()
		}
		proc.Sleep(ctx, 10*time.Millisecond)
	}
	return nil
}

// Stick exempts a process from the rules until it exits, or ends that. On return no earlier
// decision can move the process any more. The error is ESRCH if there is no such process.
func (s *Scanner) Stick(pid int, degree classify.ClassifySticky) error {
	if pid <= 0 || pid != int(int32(pid)) {
		return unix.ESRCH
	}
	results, err := s.kernel.VisitTasks(classify.ClassifyScanModeSCAN_STICK, matcher.ScanRequest{Pid: uint32(pid), Sticky: uint32(degree)})
	switch {
	case err != nil:
		return err
	case len(results) == 0:
		return unix.ESRCH
	case results[0].Outcome == classify.ClassifyOutcomeOUTCOME_LOST:
		return errors.New("the kernel's table of processes is full")
	}
	return s.mover.Wait()
}
