package api

import (
	"time"

	"corral/accounting"
	"corral/accounting/freezer"
	"corral/accounting/history"
	"corral/accounting/ruledb"
	"corral/accounting/usage"
	"corral/internal/control"
	"corral/rules/rctl"
)

// The routes of `rctl` and `corral top`.
const (
	// AddRoute and RemoveRoute give an Outcome for each element; one that fails does not stop the others.
	AddRoute    control.Route[[]rctl.Rule, []ruledb.Outcome]   = "rctl.add"
	RemoveRoute control.Route[[]rctl.Filter, []ruledb.Outcome] = "rctl.remove"
	AddForRoute control.Route[TimedRules, []ruledb.Outcome]    = "rctl.add-for"

	ListRoute       control.Route[rctl.Filter, []ruledb.Listed]        = "rctl.list"
	ApplicableRoute control.Route[rctl.Filter, []accounting.RuleUsage] = "rctl.applicable"
	UsageRoute      control.Route[rctl.Filter, usage.Usage]            = "rctl.usage"
	TopRoute        control.Route[struct{}, Overview]                  = "rctl.top"
	HasJailRoute    control.Route[string, bool]                        = "rctl.has-jail"
	PreviewRoute    control.Route[Trial, []history.Impact]             = "rctl.preview"
)

// Trial is rules to preview: as if they were added, or else as if there were no others.
type Trial struct {
	Rules []rctl.Rule `json:"rules"`
	Added bool        `json:"added"`
}

// TimedRules are rules that end by themselves.
type TimedRules struct {
	Rules []rctl.Rule   `json:"rules"`
	For   time.Duration `json:"for"`
}

// Overview is what `corral top` shows.
type Overview struct {
	// Limits has the nearest to its amount first.
	Limits   []accounting.RuleUsage
	Subjects []accounting.SubjectUsage
	Held     []freezer.Held
}
