package daemon

import (
	"slices"

	"corral/internal/nss"
	"corral/loader/cgroupfs"
	"corral/loader/systemd"
	"corral/rules"
	"corral/rules/cgconfig"
	"corral/rules/rctl"
	"corral/rules/source"
)

// Paths names a file or directory for each language; "" is its default.
type Paths struct {
	Rules  string `json:"rules,omitempty"`
	Config string `json:"config,omitempty"`
	Limits string `json:"limits,omitempty"`
}

// Files is the parsed configuration.
type Files struct {
	Rules rules.Set
	Bound *rules.Bound
	Tree  *cgconfig.Config
	rctl.Parsed
	Texts Texts
	cgred cgredSettings
	// These say which half of the files the errors are in.
	placementIsBad, limitsAreBad bool
	// keepsTree means that Tree is not to be applied.
	keepsTree bool

	treeWasRead bool
}

// LoadFiles reads the named files, and the defaults of the other languages.
func LoadFiles(paths Paths, host nss.Host, ds *source.Diagnostics) *Files {
	return loadFiles(paths, true, host, ds)
}

// LoadNamedFiles reads only the named files, unless none is named.
func LoadNamedFiles(paths Paths, host nss.Host, ds *source.Diagnostics) *Files {
	return loadFiles(paths, paths == Paths{}, host, ds)
}

func loadFiles(paths Paths, withDefaults bool, host nss.Host, ds *source.Diagnostics) *Files {
	read := func(named string, defaults ...string) []source.File {
		if !withDefaults {
			defaults = nil
		}
		return source.Load(named, defaults, ds)
	}
	f := &Files{treeWasRead: withDefaults || paths.Config != ""}
	blame(&f.placementIsBad, ds, func() { f.Texts.Rules = read(paths.Rules, rules.DefaultPaths...) })
	f.parseRules(host, ds)
	blame(&f.placementIsBad, ds, func() { f.Texts.Config = read(paths.Config, cgconfig.DefaultPaths...) })
	f.parseTree(ds)
	blame(&f.limitsAreBad, ds, func() { f.Texts.Limits = read(paths.Limits, rctl.DefaultPaths...) })
	f.parseLimits(host, ds)
	return f
}

// onlyLimits has no placement rules, and leaves the cgroup tree as it is.
func onlyLimits(limits []rctl.FileRule, host nss.Host) *Files {
	f, ds := &Files{Parsed: rctl.Parsed{Limits: limits}, keepsTree: true}, new(source.Diagnostics)
	f.parseRules(host, ds)
	f.parseTree(ds)
	return f
}

// withTree returns a copy that has those files for cgconfig.conf.
func (f *Files) withTree(texts []source.File, ds *source.Diagnostics) *Files {
	other := *f
	other.Texts.Config, other.keepsTree, other.treeWasRead = texts, false, true
	other.parseTree(ds)
	return &other
}

// blame sets isBad if the step adds an error.
func blame(isBad *bool, ds *source.Diagnostics, step func()) {
	before := len(*ds)
	step()
	*isBad = *isBad || (*ds)[before:].Has(source.Error)
}

func (f *Files) parseRules(host nss.Host, ds *source.Diagnostics) {
	if blame(&f.placementIsBad, ds, func() { f.Rules = rules.Parse(f.Texts.Rules, ds) }); f.placementIsBad {
		// Half-read rules would only add false warnings.
		f.Rules = nil
	}
	blame(&f.placementIsBad, ds, func() { f.Bound = f.Rules.Bind(host, ds) })
}

func (f *Files) parseTree(ds *source.Diagnostics) {
	blame(&f.placementIsBad, ds, func() { f.Tree = cgconfig.Parse(f.Texts.Config, ds) })
}

func (f *Files) parseLimits(host nss.Host, ds *source.Diagnostics) {
	blame(&f.limitsAreBad, ds, func() { f.Parsed = rctl.ParseFiles(f.Texts.Limits, host, ds) })
}

// Lint reports what is valid but cannot be meant.
func (f *Files) Lint(unified bool, ds *source.Diagnostics) {
	blame(&f.placementIsBad, ds, func() { f.lintPlacement(unified, ds) })
}

func (f *Files) lintPlacement(unified bool, ds *source.Diagnostics) {
	if blame(&f.placementIsBad, ds, func() { f.Bound.Lint(unified, ds) }); !f.treeWasRead || f.placementIsBad {
		return
	}
	destinations := make([]cgconfig.Destination, 0, len(f.Rules))
	for _, rule := range f.Rules {
		for _, target := range rule.Targets {
			destinations = append(destinations, cgconfig.Destination{
				Position: target.Position, Controllers: target.Controllers, Pattern: target.Destination.Pattern(),
			})
		}
	}
	f.Tree.CheckDestinations(destinations, unified, ds)
	systemd.Lint(f.Rules, f.Tree, unified, ds)
	f.refuseWaitsForNodes(unified, ds)
}

// refuseWaitsForNodes refuses what would move another process's memory.
func (f *Files) refuseWaitsForNodes(unified bool, ds *source.Diagnostics) {
	for _, rule := range f.Rules {
		for _, target := range rule.Targets {
			entersCpuset := unified || slices.Contains(target.Controllers, "cpuset") || slices.Contains(target.Controllers, "*")
			if rule.Wait && entersCpuset && systemd.NarrowsMemoryNodes(f.Tree, target.Destination.Pattern()) {
				ds.Errorf(target.Position, "wait cannot place in a group with cpuset.mems: a waiting process may still have its parent's memory, "+
					"which the kernel would move to those nodes")
			}
		}
	}
}

// IsUnified reports whether this host has no v1 controller. With nothing mounted, it would get v2.
func IsUnified() bool {
	mounts, _ := cgroupfs.Detect()
	withControllers, _ := mounts.For([]string{"*"})
	return !slices.ContainsFunc(withControllers, func(m *cgroupfs.Mount) bool { return m.Version == 1 })
}
