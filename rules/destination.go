package rules

import (
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"corral/rules/source"
)

// MaxProgramValueBytes is where %p is cut.
const MaxProgramValueBytes = 63

const maxLevelBytes = 255

// Uses is a set of the values that templates stand for.
type Uses uint8

// The values.
const (
	UsesUID Uses = 1 << iota
	UsesUserName
	UsesGID
	UsesGroupName
	UsesPID
	UsesProgram
)

var templateUses = map[byte]Uses{
	'U': UsesUID, 'u': UsesUID | UsesUserName,
	'G': UsesGID, 'g': UsesGID | UsesGroupName,
	'P': UsesPID, 'p': UsesProgram,
}

// Values is what templates expand to. An empty name gives way to its number.
type Values struct {
	UID, GID, PID        uint32
	User, Group, Program string
}

// Destination is a cgroup path that may hold templates. The zero value is the root.
type Destination struct {
	levels []level
}

type level []piece

// piece is a template letter, or else literal text.
type piece struct {
	template byte
	literal  string
}

func parseDestination(f field, ds *source.Diagnostics) Destination {
	var d Destination
	switch f.text {
	case "":
		ds.Errorf(f.Position, "the destination is empty; / is the root")
	case "*":
		ds.Errorf(f.Position, "only an ignore rule can have * as its destination")
	}
	for text := range strings.SplitSeq(f.text, "/") {
		parsed := parseLevel(f.Position, text, ds)
		if parsed.uses() == 0 {
			switch name := parsed.expand(Values{}); {
			case name == "" || name == ".":
				continue
			case name == "..":
				ds.Errorf(f.Position, "a destination cannot climb with ..")
			case len(name) > maxLevelBytes:
				ds.Errorf(f.Position, "a level of the destination is longer than %d bytes", maxLevelBytes)
			case slices.Contains(controlFiles, name) || strings.HasPrefix(name, "cgroup."):
				ds.Errorf(f.Position, "%q is the name of a cgroup control file", name)
			}
		}
		d.levels = append(d.levels, parsed)
	}
	return d
}

func parseLevel(at source.Position, text string, ds *source.Diagnostics) level {
	var pieces level
	var literal []byte
	endLiteral := func() {
		if len(literal) > 0 {
			pieces, literal = append(pieces, piece{literal: string(literal)}), nil
		}
	}
	for i := 0; i < len(text); i++ {
		var next byte
		if i+1 < len(text) {
			next = text[i+1]
		}
		switch c := text[i]; {
		case c == '\\' && next != 0, c == '`' && next == '%':
			literal = append(literal, next)
			i++
		case c == '%' && templateUses[next] != 0:
			endLiteral()
			pieces = append(pieces, piece{template: next})
			i++
		case c == '%':
			ds.Warnf(at, `the %% in %q begins no template (%%u %%U %%g %%G %%p %%P) and stays as it is; \%% says so`, text)
			fallthrough
		default:
			literal = append(literal, c)
		}
	}
	endLiteral()
	return pieces
}

// Uses returns the values that the destination depends on.
func (d Destination) Uses() Uses {
	var uses Uses
	for _, l := range d.levels {
		uses |= l.uses()
	}
	return uses
}

func (d Destination) endsInUser() bool {
	if len(d.levels) == 0 {
		return false
	}
	last := d.levels[len(d.levels)-1]
	return templateUses[last[len(last)-1].template]&UsesUID != 0
}

func (l level) uses() Uses {
	var uses Uses
	for _, p := range l {
		uses |= templateUses[p.template]
	}
	return uses
}

var escapeLiteral = strings.NewReplacer(`\`, `\\`, `%`, `\%`, "`", "\\`").Replace

// Pattern returns the unexpanded path, without outer slashes.
func (d Destination) Pattern() string {
	var out strings.Builder
	for i, l := range d.levels {
		if i > 0 {
			out.WriteByte('/')
		}
		for _, p := range l {
			if p.template != 0 {
				out.Write([]byte{'%', p.template})
			}
			out.WriteString(escapeLiteral(p.literal))
		}
	}
	return out.String()
}

// Expand returns the path, without outer slashes. Whatever the values, it has as many levels as
// the pattern, and none that a template made is .. or a control file.
func (d Destination) Expand(values Values) string {
	names := make([]string, len(d.levels))
	for i, l := range d.levels {
		if names[i] = l.expand(values); l.uses() != 0 {
			names[i] = safeName(names[i])
		}
	}
	return strings.Join(names, "/")
}

func (l level) expand(values Values) string {
	var out strings.Builder
	for _, p := range l {
		out.WriteString(p.literal)
		switch p.template {
		case 'u':
			out.WriteString(nameOr(values.User, values.UID))
		case 'U':
			out.WriteString(nameOr("", values.UID))
		case 'g':
			out.WriteString(nameOr(values.Group, values.GID))
		case 'G':
			out.WriteString(nameOr("", values.GID))
		case 'p':
			out.WriteString(nameOr(values.Program[:min(len(values.Program), MaxProgramValueBytes)], values.PID))
		case 'P':
			out.WriteString(nameOr("", values.PID))
		}
	}
	return out.String()
}

func nameOr(name string, number uint32) string {
	if name != "" {
		return name
	}
	return strconv.FormatUint(uint64(number), 10)
}

var controlFiles = []string{"tasks", "notify_on_release", "release_agent"}

func safeName(name string) string {
	name = strings.Map(func(r rune) rune {
		if r == '/' || r == utf8.RuneError || unicode.IsControl(r) {
			return '_'
		}
		return r
	}, name)
	// Every other control file is CONTROLLER.something, or irq.pressure; corral.* is Corral's own.
	stem, _, dotted := strings.Cut(name, ".")
	reservedStem := stem == "irq" || stem == "corral" || slices.Contains(knownControllers, stem)
	if name == "." || name == ".." || slices.Contains(controlFiles, name) || dotted && reservedStem || strings.HasPrefix(name, "lxc.payl") {
		name = "_" + name
	}
	// No rule on users holds in what is named like a container: see bpf/account/containers.c.
	if from, to := 16, 64; len(name) >= to && strings.Trim(name[from:to], "0123456789abcdef") == "" {
		name = name[:from] + "_" + name[from:]
	}
	return strings.ToValidUTF8(name[:min(len(name), maxLevelBytes)], "")
}
