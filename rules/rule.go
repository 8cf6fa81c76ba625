// Package rules parses cgrules.conf, matches processes against it, and compiles it into the
// tables that the kernel's matcher looks up. It needs no kernel and no root.
package rules

import (
	"fmt"
	"hash/fnv"
	"slices"
	"strings"

	"corral/rules/source"
)

// Limits on a rule set.
const (
	MaxRules = 32768
	// MaxProgramBytes bounds a name or path in a rule. A process's own path may be longer.
	MaxProgramBytes = 255
	// MaxFilters bounds the different cgroups that ignore rules name.
	MaxFilters = 64
	// MaxNestedPrefixes bounds the prefixes that begin one another, like a*, ab* and abc*.
	MaxNestedPrefixes = 16
)

// DefaultPaths are read in this order when no file is named.
var DefaultPaths = []string{"/etc/cgrules.conf", "/etc/cgrules.d"}

// Set is the rules in order of precedence.
type Set []*Rule

// Rule is one line with its % continuations.
type Rule struct {
	source.Position
	who     who
	program program
	// Targets is empty for an ignore rule.
	Targets []Target
	// Ignore leaves the process where it is. RealTimeOnly and Filter narrow it.
	Ignore       bool
	RealTimeOnly bool
	// Filter is a prefix of the cgroup that the process is in, or "" for anywhere.
	Filter string
	// Inherit keeps the process and its descendants in the destination, whatever they run later.
	Inherit bool
	// Slice gives the destination's settings to the user's systemd slice, where there is one.
	Slice bool
	// Wait keeps the program from running until its process is placed.
	Wait bool
	// Keep puts the process back when something else moves it.
	Keep bool
	// For is the subject of rctl rules that this one is made for. It is "" for a line of cgrules.conf.
	For string

	ignoredControllers []string
}

// Target is where one line puts a process.
type Target struct {
	source.Position
	Controllers []string
	Destination Destination
}

// IDKind says which of a process's ids a rule looks at.
type IDKind uint8

// The kinds of id.
const (
	Anyone IDKind = iota
	User
	Group
)

// who is a name, or else the ids from first to last.
type who struct {
	kind        IDKind
	name        string
	first, last uint32
	// digits is a single id as it was written, which may be an account's name.
	digits string
}

func (w who) String() string {
	text := w.name
	switch {
	case w.kind == Anyone:
		return "*"
	case strings.HasPrefix(w.digits, "0"):
		text = w.digits
	case text == "" && w.first == w.last:
		text = fmt.Sprint(w.first)
	case text == "":
		text = fmt.Sprintf("%d-%d", w.first, w.last)
	}
	if w.kind == Group {
		return "@" + quote(text)
	}
	return quote(text)
}

func (w who) has(id uint32) bool { return w.first <= id && id <= w.last }

// program is a base name, or a path if it begins with a slash. The zero value is any program.
type program struct {
	text   string
	prefix bool
}

func (p program) isPath() bool { return strings.HasPrefix(p.text, "/") }

func (p program) String() string {
	if p.prefix {
		return quote(p.text + "*")
	}
	return quote(p.text)
}

func quote(text string) string {
	if strings.ContainsAny(text, " \t#") {
		return `"` + text + `"`
	}
	return text
}

// Selector returns the first field in normal form.
func (r *Rule) Selector() string {
	if r.program.text == "" {
		return r.who.String()
	}
	return r.who.String() + ":" + r.program.String()
}

// ID is never 0 and depends only on what the rule matches. So a decision made under one rule set
// still names the same rule in the next, wherever its line and destination have gone.
func (r *Rule) ID() uint64 {
	hash := fnv.New64a()
	fmt.Fprint(hash, r.Selector(), "\n", r.Filter, r.RealTimeOnly)
	return hash.Sum64() | 1
}

// Uses returns the values that the rule's destinations depend on.
func (r *Rule) Uses() Uses {
	var uses Uses
	for _, target := range r.Targets {
		uses |= target.Destination.Uses()
	}
	return uses
}

// WithSlice returns the rule's first line with the slice option added, or "" if it has that or cannot.
func (r *Rule) WithSlice() string {
	if r.Slice || r.whyNotPerUser() != "" {
		return ""
	}
	sliced := *r
	sliced.Slice = true
	return strings.Join([]string{r.Selector(), strings.Join(r.Targets[0].Controllers, ","), quote(r.Targets[0].Destination.Pattern()), sliced.options()}, " ")
}

func (r *Rule) options() string {
	var names []string
	for i, isSet := range []bool{r.Inherit, r.Slice, r.Wait, r.Keep} {
		if isSet {
			names = append(names, placingOptions[i])
		}
	}
	return strings.Join(names, ",")
}

func (r *Rule) whyNotPerUser() string {
	switch {
	case r.Ignore:
		return "a destination, and an ignore rule has none"
	case r.NamesProgram():
		return "a rule without a program, since a slice holds all that its user runs"
	case slices.ContainsFunc(r.Targets, func(t Target) bool { return !t.Destination.endsInUser() }):
		return "a destination that ends in %u or %U"
	case r.Uses()&(UsesPID|UsesProgram) != 0:
		return "a destination without %p and %P, since a user has one slice"
	}
	return ""
}

// NamesProgram reports whether the rule is for some programs only.
func (r *Rule) NamesProgram() bool { return r.program.text != "" }

// conditional rules can fail after who and program have matched, and then the search goes on.
func (r *Rule) conditional() bool { return r.RealTimeOnly || r.Filter != "" }

// String returns the rule's lines in normal form.
func (r *Rule) String() string {
	if r.Ignore {
		filter, option := "*", "ignore"
		if r.Filter != "" {
			filter = quote(escapeLiteral(r.Filter))
		}
		if r.RealTimeOnly {
			option = "ignore_rt"
		}
		return strings.Join([]string{r.Selector(), strings.Join(r.ignoredControllers, ","), filter, option}, "\t")
	}
	lines := make([]string, len(r.Targets))
	for i, target := range r.Targets {
		lines[i] = "\t" + strings.Join(target.Controllers, ",") + "\t" + quote("/"+target.Destination.Pattern())
	}
	if options := r.options(); options != "" {
		lines[0] += "\t" + options
	}
	return r.Selector() + strings.Join(lines, "\n%")
}

var oneLine = strings.NewReplacer("\t", " ", "\n", "; ")

// OneLine returns the normal form for a message.
func (r *Rule) OneLine() string {
	if r.For != "" {
		return "the limits of " + r.For + " give each user their slice"
	}
	return oneLine.Replace(r.String())
}

// HasSlices reports whether any rule has the slice option.
func (s Set) HasSlices() bool { return slices.ContainsFunc(s, func(r *Rule) bool { return r.Slice }) }

// String returns the rules in normal form, which parses to the same rules.
func (s Set) String() string {
	var out strings.Builder
	for _, rule := range s {
		out.WriteString(rule.String())
		out.WriteByte('\n')
	}
	return out.String()
}
