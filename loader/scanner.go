package loader

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"corral/bpf/classify"
	"corral/internal/pins"
	"corral/internal/proc"
	"corral/loader/matcher"
)

const (
	// scanRounds bounds the chase after processes that were mid-exec or born during a scan.
	scanRounds = 6
	// scanChunk is the room in the maps `chosen` and `given_paths`.
	scanChunk = 16384
	// A scan waits this long for NSS, and then for its moves; both go on without it.
	scanPatience = 2 * time.Second
	drainTimeout = 10 * time.Second
)

// Scan applies the rules to every running process, and waits for the moves.
func (c *Classifier) Scan(ctx context.Context) error {
	c.scans.Add(1)
	all, err := c.listAll()
	if err != nil {
		return err
	}
	c.scanned.Store(all)
	c.learnGroups(ctx, all.processes)
	if _, err := c.match(ctx, all.processes, 0, matcher.ScanRequest{Everything: true}); err != nil {
		return err
	}
	return c.drain(ctx)
}

// learnGroups spares each process of a new user a round trip, and lets inherit rules for groups
// find the descendants.
func (c *Classifier) learnGroups(ctx context.Context, processes []matcher.Listed) {
	p := c.kernel.Plan()
	if p == nil || p.Groups.Empty() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, scanPatience)
	defer cancel()
	seen := map[uint32]bool{}
	for _, process := range processes {
		if seen[process.Uid] {
			continue
		}
		seen[process.Uid] = true
		if gids, _ := c.options.Accounts.GroupsOf(ctx, process.Uid); ctx.Err() == nil {
			c.kernel.TeachMembership(p, process.Uid, gids, c.reports)
		}
	}
}

// match reports whether any of the processes, or a child born meanwhile, has to move. Unless the
// request names a pid, todo was every process born since that time.
func (c *Classifier) match(ctx context.Context, todo []matcher.Listed, bornSince uint64, request matcher.ScanRequest) (queued bool, err error) {
	matched := make(map[classify.ClassifyChosenKey]bool, len(todo))
	progressed := time.Now()
	for round := 0; round < scanRounds && len(todo) > 0 && ctx.Err() == nil; round++ {
		if round > 1 {
			proc.Sleep(ctx, time.Millisecond<<round)
		}
		again, noRoom := map[classify.ClassifyChosenKey]matcher.Listed{}, 0
		for chunk := range slices.Chunk(todo, scanChunk) {
			results, err := c.matchChunk(chunk, request)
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
					matched[key] = true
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
		// One that ended unmatched may have left a child, which no longer shows whose it was.
		vanished := func(process matcher.Listed) bool {
			_, waits := again[chosenKey(process)]
			return !waits && !matched[chosenKey(process)]
		}
		if request.Pid == 0 && slices.ContainsFunc(todo, vanished) {
			born, err := c.listBorn(bornSince)
			if err != nil {
				return queued, err
			}
			for _, process := range born {
				again[chosenKey(process)] = process
			}
		}
		todo, request.Everything = nil, false
		for key, process := range again {
			if !matched[key] {
				todo = append(todo, process)
			}
		}
	}
	return queued, ctx.Err()
}

// listBorn lists the processes that began at that time or later.
func (c *Classifier) listBorn(since uint64) ([]matcher.Listed, error) {
	all, err := c.kernel.VisitTasks(classify.ClassifyScanModeSCAN_LIST, matcher.ScanRequest{})
	return slices.DeleteFunc(all, func(process matcher.Listed) bool { return process.StartNs < since }), err
}

func chosenKey(process matcher.Listed) classify.ClassifyChosenKey {
	return classify.ClassifyChosenKey{Pid: uint64(process.Pid), ExecId: process.ExecId}
}

func (c *Classifier) matchChunk(processes []matcher.Listed, request matcher.ScanRequest) (results []matcher.Listed, err error) {
	p := c.kernel.Plan()
	if p == nil {
		return nil, nil
	}
	paths := make([]string, len(processes))
	if p.HasPrograms {
		paths = c.started.read(processes)
	}

	c.choosing.Lock()
	defer c.choosing.Unlock()
	undo, err := c.choose(processes, paths)
	defer func() { err = errors.Join(err, undo()) }()
	if err == nil && p.HasInherit {
		_, err = c.kernel.VisitTasks(classify.ClassifyScanModeSCAN_MARK, request)
	}
	if err != nil {
		return nil, err
	}
	return c.kernel.VisitTasks(classify.ClassifyScanModeSCAN_MATCH, request)
}

// choose tells the kernel which processes to match, and the path that each was started by.
func (c *Classifier) choose(processes []matcher.Listed, paths []string) (undo func() error, err error) {
	chosen := matcher.NewBatch[classify.ClassifyChosenKey, classify.ClassifyGiven](c.kernel, classify.ClassifyMapChosen)
	texts := matcher.NewBatch[uint64, classify.ClassifyGivenPath](c.kernel, classify.ClassifyMapGivenPaths)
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
		return errors.Join(matcher.DeleteAll(c.kernel.Table(classify.ClassifyMapChosen), keys),
			matcher.DeleteAll(c.kernel.Table(classify.ClassifyMapGivenPaths), slices.Collect(maps.Values(pathKeys))))
	}, errors.Join(chosen.Flush(), texts.Flush())
}

// drain waits until the moves queued so far are made, or no longer get fewer.
func (c *Classifier) drain(ctx context.Context) error {
	until, deadline := matcher.Now(), time.Now().Add(drainTimeout)
	fewest, progressed := -1, time.Now()
	for time.Since(progressed) < scanPatience && time.Now().Before(deadline) {
		if err := c.mover.Wait(); err != nil {
			return err
		}
		pending, err := c.kernel.PendingKeys()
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
