package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"corral/accounting/events"
	"corral/cmd/internal/api"
	"corral/internal/eventlog"
	"corral/rules/rctl"
)

func printExplanation(out io.Writer, e explanation) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	section := func(title string, lines ...string) {
		for _, line := range lines {
			fmt.Fprintf(table, "%s\t%s\n", title, line)
			title = ""
		}
	}
	process := "imagined"
	if e.PID != 0 {
		process = fmt.Sprint(e.PID)
	}
	section("process", fmt.Sprintf("%s, user %s (uid %d, gid %d)", process, eventlog.Quote(cmp.Or(e.User, "unknown")), e.UID, e.GID))
	var names []string
	for _, name := range e.Names {
		names = append(names, eventlog.Quote(name))
	}
	section("names", cmp.Or(strings.Join(names, ", "), "none"))
	switch {
	case e.Rule == nil:
		section("rule", "none matches, so it stays where it is")
	case e.InheritedFrom != 0:
		section("rule", e.Rule.At+": "+e.Rule.Text, fmt.Sprintf("inherited from process %d", e.InheritedFrom))
	default:
		section("rule", e.Rule.At+": "+e.Rule.Text)
	}
	if e.Exempt != "" {
		section("exempt", e.Exempt)
	}
	section("passed over", linesOf(e.Earlier, func(l api.Line) string { return l.At + ": " + l.Reason })...)
	section("cgroup", linesOf(e.Placements, describePlacement)...)
	if section("limits", slices.Concat(linesOf(e.Limits, describeLimit)...)...); len(e.Limits) == 0 {
		section("limits", "none")
	}
	return table.Flush()
}

func linesOf[Item, Line any](items []Item, describe func(Item) Line) (lines []Line) {
	for _, item := range items {
		lines = append(lines, describe(item))
	}
	return lines
}

func describePlacement(p api.Placement) string {
	current, wanted := eventlog.Quote(p.Current), eventlog.Quote(p.Wanted)
	switch {
	case p.Current == "":
		return fmt.Sprintf("%s: would go to %s", p.Hierarchy, wanted)
	case p.Stays != "":
		return fmt.Sprintf("%s: stays in %s, and does not go to %s: %s", p.Hierarchy, current, wanted, p.Stays)
	case p.Misplaced():
		return fmt.Sprintf("%s: in %s, but should be in %s", p.Hierarchy, current, wanted)
	case p.Wanted != "":
		return fmt.Sprintf("%s: in %s, as the rule says", p.Hierarchy, current)
	}
	return fmt.Sprintf("%s: in %s", p.Hierarchy, current)
}

func describeLimit(l api.Limit) []string {
	text := fmt.Sprintf("%s (%s)", l.Rule, cmp.Or(l.Source, "added with rctl -a"))
	if l.Usage != nil {
		text += fmt.Sprintf(": %s uses %s of %s", eventlog.Quote(l.Holder), rctl.Humanize(uint64(*l.Usage)), rctl.Humanize(l.Amount))
	}
	if !l.Until.IsZero() {
		text += ", until " + events.DescribeEnd(l.Until)
	}
	if l.HeldBy == "" {
		return []string{text}
	}
	return []string{text, "  held by " + l.HeldBy}
}

func printPreview(out io.Writer, preview api.Preview) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if len(preview.Moves) > 0 {
		fmt.Fprintln(table, "PID\tUSER\tPROGRAM\tRULE\tHIERARCHY\tFROM\tTO")
	}
	for _, move := range preview.Moves {
		for _, p := range move.Placements {
			fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%s\t%s\t%s\n", move.PID, eventlog.Quote(cmp.Or(move.User, fmt.Sprint(move.UID))),
				eventlog.Quote(move.Names[1]), move.Rule.At, p.Hierarchy, eventlog.Quote(p.Current), eventlog.Quote(p.Wanted))
		}
	}
	fmt.Fprintf(table, "Running processes that would be moved: %d.\n", len(preview.Moves))
	if preview.Unreadable > 0 {
		fmt.Fprintf(table, "Processes that only root can inspect: %d.\n", preview.Unreadable)
	}
	return table.Flush()
}
