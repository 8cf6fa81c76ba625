package loader

import (
	"errors"

	"golang.org/x/sys/unix"

	"corral/bpf/classify"
	"corral/internal/pins"
	"corral/loader/matcher"
)

// Stickiness says whether the rules leave a process alone.
type Stickiness uint32

// The degrees of stickiness.
const (
	NotSticky         = Stickiness(classify.ClassifyStickySTICKY_NO)
	StickySelf        = Stickiness(classify.ClassifyStickySTICKY_SELF)
	StickyDescendants = Stickiness(classify.ClassifyStickySTICKY_DESCENDANTS)
)

// Stick exempts a process from the rules until it exits, or ends that. On return no earlier
// decision can move the process any more. The error is ESRCH if there is no such process.
func (c *Classifier) Stick(pid int, degree Stickiness) error {
	if pid <= 0 || pid != int(int32(pid)) {
		return unix.ESRCH
	}
	results, err := c.kernel.VisitTasks(classify.ClassifyScanModeSCAN_STICK, matcher.ScanRequest{Pid: uint32(pid), Sticky: uint32(degree)})
	switch {
	case err != nil:
		return err
	case len(results) == 0:
		return unix.ESRCH
	case results[0].Outcome == classify.ClassifyOutcomeOUTCOME_LOST:
		return errors.New("the kernel's table of processes is full")
	}
	return c.mover.Wait()
}

// Overrule makes a move of the daemon's own count as anyone else's does: it cancels one that is pending.
func (c *Classifier) Overrule(pid int, move func() error) error {
	if c.kernel.CancelPendingMove(uint32(pid)) {
		if err := c.mover.Wait(); err != nil {
			return err
		}
	}
	defer c.noticeMove(uint32(pid))
	return move()
}

// Hold is why the rules are not matched against a process.
type Hold struct {
	Sticky Stickiness
	// InheritedRule is the ID of the inherit rule that holds it, with that match's values.
	InheritedRule uint64
	UID, GID, PID uint32
	Program       string
	// Home is the cgroup of the systemd unit that the process, or its ancestor, was taken from.
	Home string `json:",omitempty"`
}

// HoldOn returns what the kernel remembers of a process.
func (c *Classifier) HoldOn(pid int) Hold {
	hold := c.exemptionOf(pid)
	if home, found := c.kernel.HomeOf(uint32(pid)); found {
		if p := c.kernel.Plan(); p != nil && p.Unified >= 0 {
			hold.Home, _ = p.Mounts[p.Unified].CgroupByID(home.CgroupId)
		}
	}
	return hold
}

func (c *Classifier) exemptionOf(pid int) Hold {
	known, _ := c.kernel.RecordOf(uint32(pid))
	if s := known.Steps[0]; known.Inherits {
		return Hold{InheritedRule: s.RuleId, UID: s.Uid, GID: s.Gid, PID: s.Pid, Program: pins.Text(s.Program[:])}
	}
	return Hold{Sticky: Stickiness(known.Sticky)}
}
