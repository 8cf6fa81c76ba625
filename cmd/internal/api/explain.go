package api

import (
	"context"
	"fmt"
	"path"
	"slices"
	"strings"

	"corral/internal/nss"
	"corral/loader"
	"corral/loader/cgroupfs"
	"corral/loader/matcher"
	"corral/loader/systemd"
	"corral/rules"
)

// Explainer is a rule set and the settings of the daemon that would apply it.
type Explainer struct {
	Rules     rules.Set
	Bound     *rules.Bound
	Accounts  *nss.Cache
	Mounts    cgroupfs.Mounts
	Root      string
	OnlyUnder string
	Leave     matcher.Leave
	DaemonPID int
	HoldOn    func(pid int) loader.Hold
	// Systemd is nil where systemd has no say.
	Systemd *systemd.Host
	// Keeper is set in the daemon.
	Keeper *systemd.Keeper
	// ByAncestry looks for an inherit rule among a process's ancestors, as a reload would.
	ByAncestry bool
}

// Query is a live process, or if PID is 0 an imagined one.
type Query struct {
	PID        int    `json:"pid,omitempty"`
	UID        uint32 `json:"uid"`
	GID        uint32 `json:"gid"`
	Executable string `json:"executable,omitempty"`
	StartedAs  string `json:"started_as,omitempty"`
}

// Report is the placement half of `corral explain --json`.
type Report struct {
	Query
	User string `json:"user,omitempty"`
	// RealUID is what rctl rules go by.
	RealUID uint32 `json:"real_uid"`
	// Names are the paths and base names that rules are matched against.
	Names []string `json:"names"`
	// Exempt says why no rule can move the process.
	Exempt string `json:"exempt,omitempty"`
	Rule   *Line  `json:"rule"`
	// InheritedFrom is the process whose match of an inherit rule holds this one.
	InheritedFrom int         `json:"inherited_from,omitempty"`
	Earlier       []Line      `json:"earlier"`
	Placements    []Placement `json:"placements"`

	rule *rules.Rule
	home string
}

// Line is a rule, and for one that lost, why.
type Line struct {
	At     string `json:"at"`
	Text   string `json:"text"`
	Reason string `json:"reason,omitempty"`
}

// Placement is one hierarchy. Current is "" for an imagined process, and Wanted where no rule applies.
type Placement struct {
	Hierarchy string `json:"hierarchy"`
	Current   string `json:"current,omitempty"`
	Wanted    string `json:"wanted,omitempty"`
	// Beneath means that any cgroup in Wanted will do.
	Beneath bool `json:"beneath,omitempty"`
	// Stays says why the process cannot leave its systemd unit.
	Stays string `json:"stays,omitempty"`
}

// Misplaced reports whether the process is not where its rule says.
func (p Placement) Misplaced() bool {
	if p.Stays != "" || p.Beneath && strings.HasPrefix(p.Current+"/", p.Wanted+"/") {
		return false
	}
	current := p.Current
	for strings.HasPrefix(path.Base(current), "corral.") {
		// A leaf of Corral's own stands for its parent.
		current = path.Dir(current)
	}
	return p.Current != "" && p.Wanted != "" && current != p.Wanted
}

// Explain reports on one process.
func (e Explainer) Explain(ctx context.Context, query Query) (Report, error) {
	running := matcher.Running{RealUID: query.UID, Process: rules.Process{
		UID: query.UID, GID: query.GID, Executable: query.Executable, StartedAs: query.StartedAs,
	}}
	if query.PID != 0 {
		var err error
		if running, err = matcher.Inspect(query.PID); err != nil {
			return Report{}, err
		}
	}
	return e.report(ctx, running, true), nil
}

func (e Explainer) report(ctx context.Context, running matcher.Running, withEarlier bool) Report {
	running = e.identify(ctx, running)
	p := running.Process
	r := Report{
		Query: Query{running.PID, p.UID, p.GID, p.Executable, p.StartedAs}, RealUID: running.RealUID,
		Names: []string{}, Earlier: []Line{},
	}
	r.User, _ = e.Accounts.UserName(ctx, p.UID)
	for _, full := range p.Paths() {
		for _, name := range []string{full, path.Base(full)} {
			if !slices.Contains(r.Names, name) {
				r.Names = append(r.Names, name)
			}
		}
	}

	var hold loader.Hold
	if running.PID != 0 {
		hold = e.HoldOn(running.PID)
		r.Exempt = e.exemption(running, hold)
	}
	rule, values := e.inherited(ctx, running, hold)
	switch {
	case rule != nil:
		if int(values.PID) != running.PID {
			r.InheritedFrom = int(values.PID)
		}
	case withEarlier:
		var misses []rules.Miss
		rule, misses = e.Bound.Explain(p)
		for _, miss := range misses {
			r.Earlier = append(r.Earlier, lineOf(miss.Rule, miss.Reason))
		}
		values = valuesOf(running)
	default:
		rule, values = e.Bound.Match(p), valuesOf(running)
	}
	if rule != nil {
		r.Rule = new(lineOf(rule, ""))
	}
	if r.Exempt != "" {
		rule = nil
	}
	r.Placements, r.rule, r.home = e.placements(ctx, running, rule, values), rule, hold.Home
	return r
}

// identify gives the process the uid and the groups that rules go by.
func (e Explainer) identify(ctx context.Context, running matcher.Running) matcher.Running {
	running.UID = e.Bound.UserOf(running.Process)
	running.Groups, _ = e.Accounts.GroupsOf(ctx, running.UID)
	return running
}

func lineOf(rule *rules.Rule, reason string) Line {
	return Line{rule.FileLine(), rule.OneLine(), reason}
}

func valuesOf(running matcher.Running) rules.Values {
	return rules.Values{UID: running.UID, GID: running.GID, PID: uint32(running.PID), Program: running.Program()}
}

func (e Explainer) exemption(running matcher.Running, hold loader.Hold) string {
	switch glob := e.Leave.Covering(running.Cgroups...); {
	case running.PID == 1:
		return "it is PID 1"
	case running.KernelThread:
		return "it is a kernel thread"
	case running.PID == e.DaemonPID:
		return "it is the daemon"
	case e.OnlyUnder != "" && !strings.HasPrefix(running.InHierarchy[0]+"/", strings.TrimSuffix(path.Join("/", e.OnlyUnder), "/")+"/"):
		return "it is outside --only-under " + e.OnlyUnder
	case hold.Sticky != loader.NotSticky:
		return "it is sticky: cgexec or cgclassify placed it"
	case glob != "":
		return fmt.Sprintf("its cgroup matches --leave %s", glob)
	}
	return ""
}

// inherited returns the inherit rule that holds the process, and the values of its match.
func (e Explainer) inherited(ctx context.Context, running matcher.Running, hold loader.Hold) (found *rules.Rule, values rules.Values) {
	if hold.InheritedRule != 0 {
		if i := slices.IndexFunc(e.Rules, func(r *rules.Rule) bool { return r.Inherit && r.ID() == hold.InheritedRule }); i >= 0 {
			return e.Rules[i], rules.Values{UID: hold.UID, GID: hold.GID, PID: hold.PID, Program: hold.Program}
		}
	}
	if !e.ByAncestry || !slices.ContainsFunc(e.Rules, func(r *rules.Rule) bool { return r.Inherit }) {
		return nil, values
	}
	for pid := running.Parent; pid > 1; {
		ancestor, err := matcher.Inspect(pid)
		if err != nil {
			break
		}
		ancestor = e.identify(ctx, ancestor)
		if rule := e.Bound.Match(ancestor.Process); rule != nil && rule.Inherit {
			found, values = rule, valuesOf(ancestor)
		}
		pid = ancestor.Parent
	}
	return found, values
}

func (e Explainer) placements(ctx context.Context, running matcher.Running, rule *rules.Rule, values rules.Values) []Placement {
	wanted := map[*cgroupfs.Mount]string{}
	if rule != nil {
		values.User, _ = e.Accounts.UserName(ctx, values.UID)
		values.Group, _ = e.Accounts.GroupName(ctx, values.GID)
		for _, target := range rule.Targets {
			mounts, _ := e.Mounts.For(target.Controllers)
			for _, mount := range mounts {
				wanted[mount] = path.Join("/", e.Root, e.Leave.Expand(target.Destination, values))
			}
		}
	}
	placements := []Placement{}
	for _, mount := range e.Mounts {
		p := Placement{Hierarchy: mount.Name(), Current: running.InHierarchy[mount.ID], Wanted: wanted[mount]}
		if mount.Version == 2 && p.Wanted != "" {
			e.heedUnits(ctx, running, rule, values.UID, &p)
		}
		if p.Wanted != "" || p.Current != "" && (p.Current != "/" || mount.Version == 2) {
			placements = append(placements, p)
		}
	}
	return placements
}
