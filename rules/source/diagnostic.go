// Package source reads configuration files and reports problems in them by position.
package source

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// Position is a place in a file. Line and Column count from 1; zero means unknown.
type Position struct {
	File   string `json:"file"`
	Line   int    `json:"line,omitempty"`
	Column int    `json:"column,omitempty"`
}

// String gives file:line:column, as far as they are known.
func (p Position) String() string {
	if p.Column == 0 {
		return p.FileLine()
	}
	return fmt.Sprintf("%s:%d", p.FileLine(), p.Column)
}

// FileLine gives file:line, the name of a rule in logs and metrics.
func (p Position) FileLine() string {
	if p.Line == 0 {
		return p.File
	}
	return fmt.Sprintf("%s:%d", p.File, p.Line)
}

// Severity says whether a diagnostic refuses the files.
type Severity string

// An Error refuses the files, a Warning only under --strict, and a Note never.
const (
	Error   Severity = "error"
	Warning Severity = "warning"
	Note    Severity = "note"
)

// Diagnostic is one problem and its place.
type Diagnostic struct {
	Position
	Severity Severity `json:"severity"`
	Cause    string   `json:"cause"`
}

func (d Diagnostic) String() string {
	if d.Severity == Error {
		return fmt.Sprintf("%s: %s", d.Position, d.Cause)
	}
	return fmt.Sprintf("%s: %s: %s", d.Position, d.Severity, d.Cause)
}

// Diagnostics collects every problem, so that one run reports them all.
type Diagnostics []Diagnostic

// Errorf adds an error.
func (ds *Diagnostics) Errorf(at Position, format string, args ...any) {
	*ds = append(*ds, Diagnostic{at, Error, fmt.Sprintf(format, args...)})
}

// Warnf adds a warning.
func (ds *Diagnostics) Warnf(at Position, format string, args ...any) {
	*ds = append(*ds, Diagnostic{at, Warning, fmt.Sprintf(format, args...)})
}

// Notef adds a note.
func (ds *Diagnostics) Notef(at Position, format string, args ...any) {
	*ds = append(*ds, Diagnostic{at, Note, fmt.Sprintf(format, args...)})
}

// Has reports whether any diagnostic has this severity.
func (ds Diagnostics) Has(severity Severity) bool {
	return slices.ContainsFunc(ds, func(d Diagnostic) bool { return d.Severity == severity })
}

// Sort orders by line within each file, and keeps the files in their order of appearance.
func (ds Diagnostics) Sort() {
	rank := map[string]int{}
	for _, d := range ds {
		if _, seen := rank[d.File]; !seen {
			rank[d.File] = len(rank)
		}
	}
	slices.SortStableFunc(ds, func(a, b Diagnostic) int {
		return cmp.Or(rank[a.File]-rank[b.File], a.Line-b.Line, a.Column-b.Column)
	})
}

// String gives one line for each diagnostic.
func (ds Diagnostics) String() string {
	var out strings.Builder
	for _, d := range ds {
		out.WriteString(d.String())
		out.WriteByte('\n')
	}
	return out.String()
}
