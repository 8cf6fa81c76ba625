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
	"corral/internal/pins"
	"corral/internal/proc"
	"corral/loader/cgroupfs"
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

// displacements is the processes that something else has moved.
type displacements struct {
	// displaced counts the processes found outside their destination, and returned those put back.
	displaced, returned atomic.Uint64

	arrived proc.Nudge

	noticing sync.Mutex
	// noticed is true for a process that is looked at again, and has been counted.
	noticed map[uint32]bool

	// paces belongs to followDisplacements.
	paces map[classify.ClassifyChosenKey]*pace
}

type pace struct {
	returns int
	next    time.Time
	waiting bool
}

// noticeMove has a process looked at soon. It does not block.
func (c *Classifier) noticeMove(pid uint32) { c.lookAtSoon(pid, false) }

func (c *Classifier) lookAtSoon(pid uint32, counted bool) {
	c.noticing.Lock()
	if _, waits := c.noticed[pid]; !counted && len(c.noticed) < maxNoticed || counted && !waits {
		c.noticed[pid] = counted
	}
	c.noticing.Unlock()
	c.arrived.Send()
}

func (c *Classifier) followDisplacements() {
	for {
		select {
		case <-c.ctx.Done():
			return
		case <-c.arrived:
		}
		c.noticing.Lock()
		noticed := c.noticed
		c.noticed = map[uint32]bool{}
		c.noticing.Unlock()
		began := time.Now()
		for pid, counted := range noticed {
			c.examineMoved(pid, counted)
		}
		maps.DeleteFunc(c.paces, func(_ classify.ClassifyChosenKey, p *pace) bool { return time.Since(p.next) > 2*slowestPace })
		// A user with a delegated cgroup can move processes all day.
		proc.Sleep(c.ctx, min(4*time.Since(began), firstReturn))
	}
}

func (c *Classifier) examineMoved(pid uint32, counted bool) {
	p := c.kernel.Plan()
	found, err := c.kernel.VisitTasks(classify.ClassifyScanModeSCAN_LIST, matcher.ScanRequest{Pid: pid})
	if p == nil || err != nil || len(found) == 0 {
		return
	}
	running, err := matcher.InspectStartedAs(int(pid), func() string { return c.started.read(found[:1])[0] })
	if err != nil || c.options.Leave.Covering(running.Cgroups...) != "" {
		return
	}
	rule, match := c.ruleOver(p, running)
	if rule == nil || rule.For != "" {
		return
	}
	at, isAway, isCertain := c.awayFrom(p, rule, &match, running)
	if !isAway {
		return
	}
	if isCertain && !counted {
		c.displaced.Add(1)
		c.reports.Send(matcher.Report{At: time.Now(), PID: pid, UID: match.Uid, Command: commandOf(running.Command), Rule: rule.Rule, Destination: at, Displaced: true})
	}
	if rule.Keep && c.isDue(found[0], counted) {
		if queued, _ := c.match(c.ctx, found, 0, matcher.ScanRequest{Pid: pid}); queued {
			c.returned.Add(1)
		}
	}
}

func commandOf(name string) (command [16]int8) {
	pins.FillTerminatedText(command[:], name)
	return command
}

// ruleOver returns the rule that places a process, or nil.
func (c *Classifier) ruleOver(p *matcher.Plan, running matcher.Running) (*matcher.Rule, matcher.Match) {
	known, _ := c.kernel.RecordOf(uint32(running.PID))
	if rule := p.Rules[known.Steps[0].RuleId]; known.Sticky != 0 {
		return nil, matcher.Match{}
	} else if known.Inherits && rule != nil && rule.Inherit {
		return rule, known.Steps[0]
	}
	ctx, cancel := context.WithTimeout(c.ctx, scanPatience)
	defer cancel()
	return p.Match(ctx, c.options.Accounts, running.PID, &running.Process)
}

// awayFrom returns a cgroup in which the process is outside its destination. In a unit it may
// never have been allowed to leave, unless it or its parent shows otherwise.
func (c *Classifier) awayFrom(p *matcher.Plan, rule *matcher.Rule, match *matcher.Match, running matcher.Running) (at string, isAway, isCertain bool) {
	values := rule.Values(c.ctx, c.options.Accounts, match)
	for _, target := range rule.Resolved {
		id, wanted := p.Mounts[target.Slot].ID, path.Join("/", c.options.Root, c.options.Leave.Expand(target.Destination, values))
		if target.Slot == p.Unified && rule.UsesSlice() {
			if wanted = systemd.SliceCgroup(match.Uid); match.Uid == 0 || running.RealUID != match.Uid {
				continue
			}
		}
		isIn := func(cgroup string) bool {
			return cgroupfs.IsWithin(cgroup, wanted) || strings.Contains(cgroup, "/"+cgconfig.ReservedPrefix+"overflow")
		}
		if at = running.InHierarchy[id]; isIn(at) {
			continue
		}
		known, _ := c.kernel.RecordOf(uint32(running.PID))
		parent, _ := matcher.InspectStartedAs(running.Parent, func() string { return "" })
		wasMoved := slices.ContainsFunc(known.Steps[:], func(match matcher.Match) bool { return match.RuleId == rule.Candidate.RuleId })
		if rule.UsesSlice() {
			// A unit of the user's own keeps its processes.
			_, wasMoved = c.kernel.HomeOf(uint32(running.PID))
		}
		return at, true, target.Slot != p.Unified || !p.Systemd.InUnit(systemd.Locate(at)) || wasMoved || isIn(parent.InHierarchy[id])
	}
	return "", false, false
}

// isDue reports whether a process may be put back now, and otherwise has it looked at again then.
func (c *Classifier) isDue(process matcher.Listed, isRepeat bool) bool {
	key := classify.ClassifyChosenKey{Pid: uint64(process.Pid), ExecId: process.StartNs}
	if c.paces[key] == nil {
		c.paces[key] = &pace{}
	}
	p := c.paces[key]
	if wait := time.Until(p.next); wait > 0 {
		if !p.waiting || isRepeat {
			p.waiting = true
			time.AfterFunc(wait, func() { c.lookAtSoon(process.Pid, true) })
		}
		return false
	}
	p.next, p.waiting = time.Now(), false
	if p.returns++; p.returns >= promptReturns {
		p.next = p.next.Add(min(firstReturn<<min(p.returns-promptReturns, 16), slowestPace))
	}
	return true
}
