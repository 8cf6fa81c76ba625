package action

import (
	"cmp"
	"strconv"

	"corral/internal/eventlog"
	"corral/rules/rctl"
)

// hostJail is FreeBSD's name for being in no jail.
const hostJail = "0"

// Crossing is a process passing a rule's amount, as the log and devctl actions report it.
type Crossing struct {
	Rule       rctl.Rule
	PID        uint32
	RUID, EUID uint32
	Command    string
	// Jail is "" for a process in none.
	Jail  string
	Usage uint64
	// Count is how many denials or pauses this stands for; 0 means 1.
	Count  uint64
	DryRun bool
}

func (c Crossing) jail() string { return eventlog.Quote(cmp.Or(c.Jail, hostJail)) }

// fields are the journal's fields and the hook's environment.
func (c Crossing) fields() map[string]string {
	decimal := func(n uint64) string { return strconv.FormatUint(n, 10) }
	return map[string]string{
		"RCTL_RULE":     c.Rule.String(),
		"RCTL_SUBJECT":  c.Rule.Subject.String(),
		"RCTL_RESOURCE": c.Rule.Resource.String(),
		"RCTL_AMOUNT":   decimal(c.Rule.Amount),
		"RCTL_USAGE":    decimal(c.Usage),
		"RCTL_PID":      decimal(uint64(c.PID)),
		"RCTL_RUID":     decimal(uint64(c.RUID)),
		"RCTL_EUID":     decimal(uint64(c.EUID)),
		"RCTL_COMMAND":  eventlog.Quote(c.Command),
		"RCTL_JAIL":     c.jail(),
	}
}
