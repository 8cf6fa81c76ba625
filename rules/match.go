package rules

import (
	"cmp"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
)

// Process is what rules are matched against.
type Process struct {
	// UID and GID are the effective ids.
	UID, GID uint32
	// Owner is who made the outermost user namespace that the process is in, or 0; see Bound.UserOf.
	Owner uint32
	// Groups are the user's groups in the account database, not the process's own.
	Groups []uint32
	// Executable is the path of the running binary, with symlinks resolved.
	Executable string
	// StartedAs is the path given to exec, as StartedPath makes it; "" if unknown.
	StartedAs string
	// Mode is the executable's. If it lends ids, StartedAs counts for no rule on those: the caller chose it.
	Mode     fs.FileMode
	RealTime bool
	// Cgroups has the process's cgroup in each hierarchy.
	Cgroups []string
}

// StartedPath makes the path given to exec absolute, without following symlinks. It returns ""
// for a program that was started through a descriptor, whose path says nothing.
func StartedPath(workDir, given string) string {
	if given == "" || strings.HasPrefix(given, "/dev/fd/") || strings.HasPrefix(given, "/proc/") {
		return ""
	}
	if path.IsAbs(given) {
		return path.Clean(given)
	}
	return path.Join(workDir, given)
}

// Paths returns the paths that the process is matched by, the one that it was started by first.
func (p Process) Paths() []string {
	return slices.DeleteFunc(slices.Compact([]string{p.StartedAs, p.Executable}), func(s string) bool { return s == "" })
}

// Program returns the value of %p.
func (p Process) Program() string {
	if p.Mode&fs.ModeSetuid != 0 {
		p.StartedAs = ""
	}
	if paths := p.Paths(); len(paths) > 0 {
		return path.Base(paths[0])
	}
	return ""
}

// UserOf returns the uid to match a process by. In a rootless container that is the owner's,
// unless a rule names the subordinate uid itself.
func (b *Bound) UserOf(p Process) uint32 {
	named := func(rule boundRule) bool { return rule.namesUsers() && rule.ids.has(p.UID) }
	if p.Owner == 0 || p.UID == 0 || slices.ContainsFunc(b.rules, named) {
		return p.UID
	}
	return p.Owner
}

// NamedUsers returns the uids that rules name, in spans without chains that do not overlap.
func (b *Bound) NamedUsers() (spans []Span) {
	for _, rule := range b.rules {
		if rule.namesUsers() {
			spans = append(spans, Span{Kind: User, First: rule.ids.first, Last: rule.ids.last})
		}
	}
	slices.SortFunc(spans, func(a, b Span) int { return cmp.Compare(a.First, b.First) })
	merged := spans[:0]
	for _, span := range spans {
		if last := len(merged) - 1; last >= 0 && uint64(span.First) <= uint64(merged[last].Last)+1 {
			merged[last].Last = max(merged[last].Last, span.Last)
		} else {
			merged = append(merged, span)
		}
	}
	return merged
}

func (r boundRule) namesUsers() bool { return r.unresolved == nil && r.ids.kind == User && r.For == "" }

// Match is the reference for the kernel's matcher: the first rule that fits, or nil.
func (b *Bound) Match(p Process) *Rule {
	paths := p.Paths()
	for _, rule := range b.rules {
		if rule.obstacle(p, paths) == fits {
			return rule.Rule
		}
	}
	return nil
}

// Miss is a rule that did not match, and why.
type Miss struct {
	Rule   *Rule
	Reason string
}

// Explain returns what Match does, and why each rule before it lost.
func (b *Bound) Explain(p Process) (*Rule, []Miss) {
	var misses []Miss
	paths := p.Paths()
	for _, rule := range b.rules {
		obstacle := rule.obstacle(p, paths)
		if obstacle == fits {
			return rule.Rule, misses
		}
		if rule.For == "" {
			misses = append(misses, Miss{rule.Rule, rule.describe(obstacle, p)})
		}
	}
	return nil, misses
}

type obstacle int

const (
	fits obstacle = iota
	unknownAccount
	otherUser
	otherGroup
	otherProgram
	notRealTime
	otherCgroup
)

// isReachedByLentIDs reports whether the caller may owe the rule's user or group to the program.
func (r boundRule) isReachedByLentIDs(p Process) bool {
	return p.Mode&fs.ModeSetuid != 0 && r.ids.kind != Anyone ||
		p.Mode&fs.ModeSetgid != 0 && r.ids.kind == Group && !slices.ContainsFunc(p.Groups, r.ids.has)
}

func (r boundRule) obstacle(p Process, paths []string) obstacle {
	if r.isReachedByLentIDs(p) {
		paths = []string{p.Executable}
	}
	switch {
	case r.unresolved != nil:
		return unknownAccount
	case r.ids.kind == User && !r.ids.has(p.UID):
		return otherUser
	case r.ids.kind == Group && !r.ids.has(p.GID) && !slices.ContainsFunc(p.Groups, r.ids.has):
		return otherGroup
	case !slices.ContainsFunc(r.programs, func(want program) bool { return want.matches(paths) }):
		return otherProgram
	case r.RealTimeOnly && !p.RealTime:
		return notRealTime
	case r.Filter != "" && !FilterCovers(r.Filter, p.Cgroups):
		return otherCgroup
	}
	return fits
}

func (r boundRule) describe(o obstacle, p Process) string {
	switch o {
	case unknownAccount:
		return fmt.Sprintf("%s: %v", r.who, r.unresolved)
	case otherUser:
		return fmt.Sprintf("uid %d is not %s", p.UID, r.who)
	case otherGroup:
		return fmt.Sprintf("neither gid %d nor a group of uid %d is %s", p.GID, p.UID, r.who)
	case otherProgram:
		if r.program.matches(p.Paths()) {
			return "the program is setuid or setgid, and only its caller named it " + r.program.String()
		}
		return "the program is not " + r.program.String()
	case notRealTime:
		return "the process is not real-time"
	default:
		return "the process is not in " + r.Filter
	}
}

func (want program) matches(paths []string) bool {
	return want.text == "" || slices.ContainsFunc(paths, func(name string) bool {
		if !want.isPath() {
			name = name[strings.LastIndexByte(name, '/')+1:]
		}
		return name == want.text || want.prefix && strings.HasPrefix(name, want.text)
	})
}

// FilterCovers reports whether an ignore rule's Filter covers one of the cgroups.
func FilterCovers(filter string, cgroups []string) bool {
	return slices.ContainsFunc(cgroups, func(cgroup string) bool { return strings.HasPrefix(cgroup+"/", filter) })
}
