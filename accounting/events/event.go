// Package events tells of what rules have done: in the log and `corral events`, to the devctl hook, and
// on users' terminals.
package events

import (
	"cmp"
	"strconv"

	"corral/accounting/plan"
	"corral/internal/eventlog"
	"corral/rules/rctl"
)

// Event says that a process passed the amount of a rule, and that the action was taken.
type Event struct {
	Rule       rctl.Rule
	PID        int
	RUID, EUID uint32
	Command    string
	// Jail is the process's cgroup, and Container the name of the container or pod around that, if any.
	Jail, Container string
	// IsNoUsers says that the process is in a container of root's, where its uid is not a user of the host.
	IsNoUsers bool
	// Usage is what was compared with the amount, a refused request included.
	Usage float64
	// Count is how many this one stands for, since denials and pauses come in bursts; 0 means 1.
	Count uint64
	// Refused says that a call failed. The other events of a deny rule are pauses.
	Refused bool
	// Held says that the process cannot go on under a memoryuse:deny.
	Held bool
	// Setting is the file of a limit from cgconfig.conf, for which Rule stands. The kernel names no process then.
	Setting string
	DryRun  bool
}

// kind is the type of a devctl notice.
func (e Event) kind() string {
	if e.Held {
		return "held"
	}
	return "matched"
}

func (e Event) jail() string { return eventlog.Quote(cmp.Or(e.Jail, plan.HostJail)) }

// place is the jail, for the log.
func (e Event) place() string {
	if e.Container == "" {
		return e.jail()
	}
	return e.jail() + " (" + eventlog.Quote(e.Container) + ")"
}

// fields are the journal's fields and the hook's environment.
func (e Event) fields() map[string]string {
	decimal := func(n uint64) string { return strconv.FormatUint(n, 10) }
	fields := map[string]string{
		"RCTL_TYPE":     e.kind(),
		"RCTL_RULE":     e.Rule.String(),
		"RCTL_SUBJECT":  e.Rule.Subject.String(),
		"RCTL_RESOURCE": e.Rule.Resource.String(),
		"RCTL_AMOUNT":   decimal(e.Rule.Amount),
		"RCTL_USAGE":    decimal(uint64(e.Usage)),
		"RCTL_PID":      decimal(uint64(e.PID)),
		"RCTL_RUID":     decimal(uint64(e.RUID)),
		"RCTL_EUID":     decimal(uint64(e.EUID)),
		"RCTL_COMMAND":  eventlog.Quote(e.Command),
		"RCTL_JAIL":     e.jail(),
	}
	if e.Container != "" {
		fields["RCTL_CONTAINER"] = eventlog.Quote(e.Container)
	}
	return fields
}
