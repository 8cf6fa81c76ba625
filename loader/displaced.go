package loader

import (
	"context"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"corral/bpf/classify"
	"corral/internal/nss"
	"corral/internal/pins"
	"corral/internal/proc"
	"corral/loader/matcher"
	"corral/loader/systemd"
	"corral/rules/cgconfig"
)

const (
	maxNoticed = 4096
	// After a few, each return of one process waits twice as long, so that two managers cannot spin.
	promptReturns            = 3
	firstReturn, slowestPace = 250 * time.Millisecond, time.Minute
)

// watcherOptions configures a Watcher; see loader.Options.
type watcherOptions struct {
	Root     string
	Leave    matcher.Leave
	Accounts *nss.Cache
}

// Watcher looks at the processes that something else has moved.
type Watcher struct {
	ctx     context.Context
	options watcherOptions
	kernel  *matcher.Objects
	scanner *Scanner
	reports *matcher.Reporter

	// Displaced counts the processes found outside their destination, and Returned those put back.
	Displaced, Returned atomic.Uint64

	arrived proc.Nudge

	mu sync.Mutex
	// noticed is true for a process that is looked at again, and has been counted.
	noticed map[uint32]bool

	// paces belongs to run.
	paces map[classify.ClassifyChosenKey]*pace
}

type pace struct {
	returns int
	next    time.Time
	waiting bool
}

// NewWatcher returns a Watcher that works in Run.
func NewWatcher(ctx context.Context, k *matcher.Objects, s *Scanner, reports *matcher.Reporter, options watcherOptions) *Watcher {
	return &Watcher{
		ctx: ctx, options: options, kernel: k, scanner: s, reports: reports,
		arrived: proc.NewNudge(), noticed: map[uint32]bool{}, paces: map[classify.ClassifyChosenKey]*pace{},
	}
}

// Notice has a process looked at soon. It does not block.
func (w *Watcher) Notice(pid uint32) { w.add(pid, false) }

func (w *Watcher) add(pid uint32, counted bool) {
	w.mu.Lock()
	if _, waits := w.noticed[pid]; !counted && len(w.noticed) < maxNoticed || counted && !waits {
		w.noticed[pid] = counted
	}
	w.mu.Unlock()
	w.arrived.Send()
}

// Run returns when the context ends.
func (w *Watcher) Run() {
	for {
		select {
		case <-w.ctx.Done():
			return
		case <-w.arrived:
		}
		w.mu.Lock()
		noticed := w.noticed
		w.noticed = map[uint32]bool{}
		w.mu.Unlock()
		began := time.Now()
		for pid, counted := range noticed {
			w.examine(pid, counted)
		}
		maps.DeleteFunc(w.paces, func(_ classify.ClassifyChosenKey, p *pace) bool { return time.Since(p.next) > 2*slowestPace })
		// A user with a delegated cgroup can move processes all day.
		proc.Sleep(w.ctx, min(4*time.Since(began), firstReturn))
	}
}

func (w *Watcher) examine(pid uint32, counted bool) {
	p := w.kernel.Plan()
	found, err := w.kernel.VisitTasks(classify.ClassifyScanModeSCAN_LIST, matcher.ScanRequest{Pid: pid})
	if p == nil || err != nil || len(found) == 0 {
		return
	}
	running, err := matcher.InspectStartedAs(int(pid), func() string { return w.scanner.GivenPath(found[0]) })
	if err != nil || w.options.Leave.Covering(running.Cgroups...) != "" {
		return
	}
	rule, match := w.ruleOver(p, running)
	if rule == nil {
		return
	}
	at, isAway, isCertain := w.AwayFrom(p, rule, &match, running)
	if !isAway {
		return
	}
	if isCertain && !counted {
		w.Displaced.Add(1)
		w.reports.Send(matcher.Report{At: time.Now(), PID: pid, UID: match.Uid, Command: commandOf(running.Command), Rule: rule.Rule, Destination: at, Displaced: true})
	}
	if rule.Keep && w.isDue(found[0], counted) {
		if queued, _ := w.scanner.Judge(w.ctx, found, 0, matcher.ScanRequest{Pid: pid}); queued {
			w.Returned.Add(1)
		}
	}
}

func commandOf(name string) (command [16]int8) {
	pins.FillTerminatedText(command[:], name)
	return command
}

// ruleOver returns the rule that places a process, or nil.
func (w *Watcher) ruleOver(p *matcher.Plan, running matcher.Running) (*matcher.Rule, matcher.Match) {
	known, _ := w.kernel.RecordOf(uint32(running.PID))
	if rule := p.Rules[known.Steps[0].RuleId]; known.Sticky != 0 {
		return nil, matcher.Match{}
	} else if known.Inherits && rule != nil && rule.Inherit {
		return rule, known.Steps[0]
	}
	ctx, cancel := context.WithTimeout(w.ctx, ScanPatience)
	defer cancel()
	return p.Match(ctx, w.options.Accounts, running.PID, &running.Process)
}

// AwayFrom returns a cgroup in which the process is outside its destination. In a unit it may
// never have been allowed to leave, unless it or its parent shows otherwise.
func (w *Watcher) AwayFrom(p *matcher.Plan, rule *matcher.Rule, match *matcher.Match, running matcher.Running) (at string, isAway, isCertain bool) {
	values := rule.Values(w.ctx, w.options.Accounts, match)
	for _, target := range rule.Resolved {
		id, wanted := p.Mounts[target.Slot].ID, path.Join("/", w.options.Root, w.options.Leave.Expand(target.Destination, values))
		if target.Slot == p.Unified && rule.UsesSlice() {
			if wanted = systemd.SliceCgroup(match.Uid); match.Uid == 0 || running.RealUID != match.Uid {
				continue
			}
		}
		isIn := func(cgroup string) bool {
			return strings.HasPrefix(cgroup+"/", strings.TrimSuffix(wanted, "/")+"/") || strings.Contains(cgroup, "/"+cgconfig.ReservedPrefix+"overflow")
		}
		if at = running.InHierarchy[id]; isIn(at) {
			continue
		}
		known, _ := w.kernel.RecordOf(uint32(running.PID))
		parent, _ := matcher.InspectStartedAs(running.Parent, func() string { return "" })
		wasMoved := slices.ContainsFunc(known.Steps[:], func(match matcher.Match) bool { return match.RuleId == rule.Candidate.RuleId })
		return at, true, target.Slot != p.Unified || !p.Judge.InUnit(systemd.Locate(at)) || wasMoved || isIn(parent.InHierarchy[id])
	}
	return "", false, false
}

// isDue reports whether a process may be put back now, and otherwise has it looked at again then.
func (w *Watcher) isDue(process matcher.Listed, isRepeat bool) bool {
	key := classify.ClassifyChosenKey{Pid: uint64(process.Pid), ExecId: process.StartNs}
	if w.paces[key] == nil {
		w.paces[key] = &pace{}
	}
	p := w.paces[key]
	if wait := time.Until(p.next); wait > 0 {
		if !p.waiting || isRepeat {
			p.waiting = true
			time.AfterFunc(wait, func() { w.add(process.Pid, true) })
		}
		return false
	}
	p.next, p.waiting = time.Now(), false
	if p.returns++; p.returns >= promptReturns {
		p.next = p.next.Add(min(firstReturn<<min(p.returns-promptReturns, 16), slowestPace))
	}
	return true
}
