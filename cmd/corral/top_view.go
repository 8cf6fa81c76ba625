package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"corral/accounting"
	"corral/accounting/events"
	"corral/accounting/freezer"
	"corral/cmd/internal/api"
	"corral/internal/eventlog"
	"corral/rules/rctl"
)

const (
	barWidth = 10
	// The columns to the right of a name, with the blanks before them.
	limitColumnsWidth = 57
	minNameWidth      = 12
)

// topView lays out `corral top`. A width or height of 0 is unbounded.
type topView struct {
	width, height int
	color         bool
	names         userNames
}

var topResources = []struct {
	heading  string
	resource rctl.Resource
}{
	{"%CPU", rctl.PCPU}, {"MEMORY", rctl.MemoryUse}, {"PROCS", rctl.MaxProc}, {"THREADS", rctl.NThr},
	{"FILES", rctl.OpenFiles}, {"READ/s", rctl.ReadBPS}, {"WRITE/s", rctl.WriteBPS},
}

func (v topView) lines(overview api.Overview) []string {
	subjects := slices.SortedStableFunc(slices.Values(overview.Subjects), func(a, b accounting.SubjectUsage) int {
		return cmp.Or(cmp.Compare(uint64(b.Usage[rctl.PCPU]), uint64(a.Usage[rctl.PCPU])), cmp.Compare(b.Usage[rctl.MemoryUse], a.Usage[rctl.MemoryUse]))
	})
	usages, held := overview.Limits, overview.Held
	if v.height > 0 {
		held = held[:min(len(held), v.height/4)]
		// Limits come first, but leave the subjects a third of the rows if they need them.
		rows := max(v.height-4-len(held), 0)
		usages = usages[:min(len(usages), rows-min(len(subjects), rows/3))]
		subjects = subjects[:min(len(subjects), rows-len(usages))]
	}
	nameWidth := v.nameWidth(usages, subjects)

	title := fmt.Sprintf("Limits: %d, subjects: %d", len(overview.Limits), len(overview.Subjects))
	if len(overview.Held) > 0 {
		title += fmt.Sprintf(", held: %d", len(overview.Held))
	}
	if v.height > 0 {
		title += "; q quits"
	}
	lines := []string{v.clip(title)}
	for _, hold := range held {
		lines = append(lines, v.paint("31", "held: "+describeHold(hold, v.names)))
	}
	if len(usages) > 0 {
		lines = append(lines, v.paint("1", fmt.Sprintf("%-*s %-15s %-9s %5s %5s %*s", nameWidth, "SUBJECT", "RESOURCE", "ACTION", "USED", "LIMIT", barWidth+8, "SHARE")))
	}
	for _, u := range usages {
		lines = append(lines, v.limitRow(u, nameWidth))
	}
	heading := fmt.Sprintf("%-*s ", nameWidth, "SUBJECT")
	for _, column := range topResources {
		heading += fmt.Sprintf("%8s", column.heading)
	}
	lines = append(lines, "", v.paint("1", heading))
	for _, s := range subjects {
		row := fitName(v.names.subject(s.Subject), nameWidth) + " "
		for _, column := range topResources {
			row += fmt.Sprintf("%8s", rctl.Humanize(uint64(s.Usage[column.resource])))
		}
		lines = append(lines, v.clip(row))
	}
	if v.height > 0 {
		return lines[:min(len(lines), v.height)]
	}
	return lines
}

func describeHold(hold freezer.Held, names userNames) string {
	return fmt.Sprintf("%s (pid %d, %s) for %v by %v", eventlog.Quote(hold.Command), hold.PID,
		names.subject(rctl.Subject{Kind: rctl.User, ID: hold.UID}), time.Since(hold.Since).Round(time.Second), hold.Rule)
}

func (v topView) subjectOf(u accounting.RuleUsage) string {
	name := v.names.subject(u.Subject)
	if p := u.Process; p != nil {
		name += fmt.Sprintf(" (%s, %s)", eventlog.Quote(v.names.identifier(rctl.Subject{Kind: rctl.User, ID: p.UID})), eventlog.Quote(p.Command))
	}
	return name
}

func (v topView) nameWidth(usages []accounting.RuleUsage, subjects []accounting.SubjectUsage) int {
	width := minNameWidth
	for _, u := range usages {
		width = max(width, utf8.RuneCountInString(v.subjectOf(u)))
	}
	for _, s := range subjects {
		width = max(width, utf8.RuneCountInString(v.names.subject(s.Subject)))
	}
	if v.width > 0 {
		// The last column stays empty: erasing to the end of a full line erases its last character.
		room := v.width - 1 - limitColumnsWidth
		if slices.ContainsFunc(usages, func(s accounting.RuleUsage) bool { return !s.Until.IsZero() }) {
			room -= len(" until 15:04")
		}
		width = max(minNameWidth, min(width, room))
	}
	return width
}

func (v topView) limitRow(u accounting.RuleUsage, nameWidth int) string {
	share := u.Share()
	filled := int(min(share, 1) * barWidth)
	action := strings.Replace(u.Rule.Action.String(), "sigrt", "rt", 1)
	row := fmt.Sprintf("%s %-15s %-9s %5s %5s [%-*s] %4.0f%%",
		fitName(v.subjectOf(u), nameWidth), u.Rule.Resource, action,
		rctl.Humanize(uint64(u.Usage)), rctl.Humanize(u.Amount), barWidth, strings.Repeat("#", filled), min(100*share, 9999))
	if !u.Until.IsZero() {
		row += " until " + events.DescribeEnd(u.Until)
	}
	switch {
	case share >= 1:
		return v.paint("31", row)
	case share >= 0.8:
		return v.paint("33", row)
	}
	return v.clip(row)
}

// fitName cuts out the middle: the start has the kind, and cgroups differ at the end.
func fitName(name string, width int) string {
	if runes := []rune(name); len(runes) > width {
		head := width / 3
		return string(runes[:head]) + "~" + string(runes[len(runes)-(width-head-1):])
	}
	return fmt.Sprintf("%-*s", width, name)
}

func (v topView) clip(line string) string {
	if v.width > 0 {
		return fmt.Sprintf("%.*s", v.width-1, line)
	}
	return line
}

func (v topView) paint(style, line string) string {
	if !v.color {
		return v.clip(line)
	}
	return "\x1b[" + style + "m" + v.clip(line) + "\x1b[0m"
}
