package mover

import (
	"time"

	"corral/bpf/classify"
	"corral/loader/cgroupfs"
	"corral/loader/matcher"
)

// Memory stays charged to the cgroup in which it was taken. So a process that is on its way to a user's slice
// is frozen while it waits for systemd.

// HoldTag follows the daemon's tag in the names of those leaves, so that its guard dissolves them too.
const HoldTag = ".moving"

type holder struct {
	*cgroupfs.Freezer
	unguard func()
}

type hold struct {
	// key is the process's latest decision.
	key     matcher.PendingKey
	leaf    string
	timeout *time.Timer
}

// PrepareHolds comes before the first rule with the slice option is in force. Calls must not overlap.
func (m *Mover) PrepareHolds() error {
	if m.options.DryRun || m.holder.Load() != nil {
		return nil
	}
	tag := m.options.Tag
	// The guard does this too, but may have been killed with the daemon.
	if err := cgroupfs.DissolveLeaves(tag+HoldTag, "/"); err != nil {
		return err
	}
	freezer, err := cgroupfs.OpenFreezer(tag + HoldTag)
	if err != nil {
		return err
	}
	unguard, err := cgroupfs.Guard(tag, "", func(err error) { m.reports.Warn("cannot start the guard again", "error", err) })
	if err != nil {
		freezer.Close()
		return err
	}
	m.holder.Store(&holder{freezer, unguard})
	return nil
}

// hold is for the decision in hand. One that a scan found has had its time to take memory already.
func (m *Mover) hold(rule *matcher.Rule) {
	h, pid := m.holder.Load(), m.key.Pid
	if held := m.holds[pid]; held != nil {
		held.key = m.key
		return
	}
	if h == nil || !rule.UsesSlice() || m.decision.Cause == classify.ClassifyCauseCAUSE_SCAN || m.age() > m.options.HoldTimeout {
		return
	}
	if m.warmer.beforeMove() && !m.isPending() {
		return
	}
	leaf, _, err := h.LeafFor(int(pid))
	if err != nil {
		return
	}
	// If that fails, the process only runs a little sooner.
	_ = h.Freeze(leaf, int(pid))
	held := &hold{key: m.key, leaf: leaf}
	held.timeout = time.AfterFunc(m.options.HoldTimeout, func() { m.Do(func() { m.release(held.key) }) })
	m.holds[pid] = held
}

// release follows the end of a decision. A process that was moved has left its leaf already.
func (m *Mover) release(key matcher.PendingKey) {
	if held := m.holds[key.Pid]; held != nil && held.key == key {
		delete(m.holds, key.Pid)
		held.timeout.Stop()
		if err := m.holder.Load().Dissolve(held.leaf); err != nil {
			m.reports.Warn("cannot remove the cgroup in which a process waited for its move", "error", err)
		}
	}
}

func (m *Mover) stopHolding() {
	for _, held := range m.holds {
		m.release(held.key)
	}
	if h := m.holder.Load(); h != nil {
		h.unguard()
		h.Close()
	}
}
