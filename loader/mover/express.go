package mover

import (
	"time"

	"corral/internal/probe"
	"corral/loader/matcher"
)

func (m *Mover) startExpress() probe.Feature {
	f := probe.Feature{Name: "express_lanes", Detail: "while the cgroup lock is warm, a process is moved on its own CPU before it runs"}
	if m.options.DryRun || m.options.Warm == WarmNever {
		f.Detail = "not used with --dry-run or --warm never"
	} else if err := m.express.open(m.kernel); err != nil {
		m.express.close()
		f.Degraded, f.Detail = true, "a process may run for a moment before it is moved: "+err.Error()
		f.Remedy = "use a build with cgo, and let the daemon use SCHED_FIFO"
	}
	return f
}

// claimExpressMove waits for an express thread that has begun the decision's move, and undoes that
// if it overtook someone else's. The decision must still be pending.
func (m *Mover) claimExpressMove(p *matcher.Plan) (expressCompletion, bool) {
	completion, moved := m.express.claim(m.key.Pid, m.key.SeenNs)
	if moved {
		m.decision = *(*matcher.Decision)(completion.decision)
		m.yieldToOthers(p)
	}
	return completion, moved
}

// countExpressMove counts and reports the decision's move, if an express thread has made it.
func (m *Mover) countExpressMove(p *matcher.Plan) bool {
	completion, moved := m.claimExpressMove(p)
	if !moved {
		return false
	}
	m.counts.lockWait.Add(int64(completion.tookNs))
	_ = m.pending.Delete(&m.key)
	m.warmer.noteMove()
	match := &m.decision.Steps[0]
	m.countPlacement(time.Duration(completion.movedNs - m.key.SeenNs))
	// A reload may have come between.
	if rule := p.Rules[match.RuleId]; rule != nil {
		if d := m.destinations[destinationKey{DestinationKey: p.KeyFor(rule, match)}]; d != nil && d.waiting == nil {
			m.reportPlacement(d, match)
		}
	}
	return true
}
