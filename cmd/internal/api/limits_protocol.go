package api

import (
	"time"

	"corral/accounting"
	"corral/internal/control"
	"corral/rules/rctl"
)

// The routes of `rctl` and `corral top`.
const (
	// AddRoute and Remove give an Outcome for each element; one that fails does not stop the others.
	AddRoute    control.Route[[]rctl.Rule, []accounting.Outcome]   = "rctl.add"
	RemoveRoute control.Route[[]rctl.Filter, []accounting.Outcome] = "rctl.remove"
	AddForRoute control.Route[TimedRules, []accounting.Outcome]    = "rctl.add-for"

	ListRoute       control.Route[rctl.Filter, []accounting.Listed] = "rctl.list"
	ApplicableRoute control.Route[rctl.Filter, []Standing]          = "rctl.applicable"
	UsageRoute      control.Route[rctl.Filter, accounting.Usage]    = "rctl.usage"
	TopRoute        control.Route[struct{}, Overview]               = "rctl.top"
	HasJailRoute    control.Route[string, bool]                     = "rctl.has-jail"
)

// TimedRules are rules that end by themselves.
type TimedRules struct {
	Rules []rctl.Rule   `json:"rules"`
	For   time.Duration `json:"for"`
}

// Standing is how much of a rule's amount is used.
type Standing struct {
	accounting.Listed
	// Holder is whose total is compared with the amount.
	Holder rctl.Subject `json:"holder"`
	Usage  float64      `json:"usage"`
	Amount uint64       `json:"amount"`
	// Process is set in an Overview, if the holder is one.
	Process *Process `json:"process,omitempty"`
}

// Process says whose a process is, and what it runs.
type Process struct {
	UID     uint32 `json:"uid"`
	Command string `json:"command"`
}

// Share is the usage as a fraction of the amount. Any usage at all of an amount of 0 is past it.
func (s Standing) Share() float64 {
	if s.Amount == 0 && s.Usage > 0 {
		return s.Usage + 1
	}
	return s.Usage / float64(max(s.Amount, 1))
}

// Overview is what `corral top` shows.
type Overview struct {
	// Limits has the nearest to its amount first.
	Limits   []Standing
	Subjects []accounting.SubjectUsage
	Held     []accounting.Hold
}
