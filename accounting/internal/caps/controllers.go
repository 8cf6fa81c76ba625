// Package caps holds jails and users to their rules by the controllers of their cgroups.
package caps

import (
	"slices"
	"sync"
	"time"

	"corral/accounting/internal/failures"
	"corral/accounting/internal/kernel"
	"corral/accounting/internal/measure"
	"corral/accounting/internal/subjects"
	"corral/accounting/internal/table"
	"corral/bpf/account"
	"corral/loader/hierarchy"
	"corral/rules/rctl"
)

// Slices gives users cgroups of their own.
type Slices interface {
	// Update is called when the settings of those users have changed, or with none for everyone's.
	Update(uids ...uint32)
}

// Options configures New.
type Options struct {
	// Set and Slices may be nil.
	Set       func(cgroup string, caps hierarchy.Caps) error
	Slices    Slices
	OnlyUnder string
	DryRun    bool
}

// Controllers are the settings that rules have given to the cgroups of jails and users.
type Controllers struct {
	Options  Options
	kernel   *kernel.Objects
	failures *failures.Counter
	table    *table.InForce
	jails    *subjects.Jails
	gauges   *measure.Gauges

	// controlled has the controls that each jail's controllers have been given.
	controlled sync.Map
	// raisedHighs has the memory.high of holders in which a process is held.
	raisedHighs sync.Map
	// threadsChanged has room for one request.
	threadsChanged chan struct{}

	// These are guarded by the kernel's lock.
	capped        map[string]jailCaps
	capRetry      *time.Timer
	capRetryDelay time.Duration
	watch         quotaWatch
}

func New(options Options, k *kernel.Objects, inForce *table.InForce, jails *subjects.Jails, gauges *measure.Gauges) *Controllers {
	return &Controllers{
		Options: options, kernel: k, failures: k.Failures, table: inForce, jails: jails, gauges: gauges,
		threadsChanged: make(chan struct{}, 1), capped: map[string]jailCaps{},
	}
}

// controls are the settings of a cgroup's controllers that the rules on its total call for.
type controls struct{ cpuPercent, memory, swapped, tasks uint64 }

// add reports whether a controller has anything to do for the rule.
func (c *controls) add(rule rctl.Rule) bool {
	switch {
	case rule.Action != rctl.Deny:
		return false
	case rule.Resource == rctl.PCPU && rule.Amount > 0:
		c.cpuPercent = tighter(c.cpuPercent, rule.Amount)
	case rule.Resource == rctl.MemoryUse && rule.Amount > 0:
		c.memory = tighter(c.memory, rule.Amount)
	case rule.Resource == rctl.SwapUse:
		c.swapped = tighter(c.swapped, max(rule.Amount, 1))
	default:
		return false
	}
	return true
}

// memory.max would answer a lowered amount with the OOM killer.
func (c controls) caps() hierarchy.Caps {
	return hierarchy.Caps{CPUPercent: c.cpuPercent, MemoryHigh: c.memory, SwapMax: c.swapped, Tasks: c.tasks}
}

func controllerOf(resource rctl.Resource) string {
	if resource == rctl.PCPU {
		return "cpu"
	}
	return "memory"
}

func tighter(old, amount uint64) uint64 {
	if old == 0 {
		return amount
	}
	return min(old, amount)
}

// HasController reports whether the holder's cgroup has been given the rule's amount.
func (cs *Controllers) HasController(holder kernel.SubjectKey, rule rctl.Rule) bool {
	if !new(controls).add(rule) {
		return false
	}
	if holder.Kind == account.AccountKindUSER {
		return isSliceRule(rule) && cs.jails.CgroupOf(holder) != ""
	}
	stored, _ := cs.controlled.Load(holder)
	set, _ := stored.(controls)
	return table.IsOwnBudget(rule) && (rule.Resource == rctl.PCPU && set.cpuPercent > 0 || rule.Resource == rctl.MemoryUse && set.memory > 0)
}

// IsControlled reports whether a controller holds the process of an event to the rule.
func (cs *Controllers) IsControlled(received *kernel.Event, rule rctl.Rule) bool {
	if !cs.HasController(received.Subject, rule) {
		return false
	} else if received.Subject.Kind == account.AccountKindJAIL {
		return true
	}
	process, _ := cs.kernel.LiveProcess(&received.Identity)
	id, err := cs.jails.Mount.CgroupID(cs.jails.CgroupOf(received.Subject))
	return err == nil && slices.Contains(process.Owner.Jails[:], uint32(id))
}
