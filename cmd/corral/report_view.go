package main

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"corral/accounting/history"
	"corral/internal/eventlog"
	"corral/rules/rctl"
)

// So many gaps, commands and rules are named in a line.
const shownInLine = 3

// reportView lays out `corral report`.
type reportView struct {
	names userNames
	// draws says that there is a terminal to draw sparklines on.
	draws bool
}

func (v reportView) print(out io.Writer, r *history.Report, top int) error {
	if r.Seconds == 0 {
		_, err := fmt.Fprintf(out, "From %s to %s, %v.\n", minuteText(r.Since), minuteText(r.Until), errNoHistory)
		return err
	}
	lines := []string{describeSpan(r.Span, r.Seconds)}
	if len(r.Gaps) > 0 {
		lines = append(lines, "Gaps: "+listSome(r.Gaps, func(gap history.Span) string { return minuteText(gap.Since) + " to " + minuteText(gap.Until) })+".")
	}
	if r.Damaged > 0 {
		lines = append(lines, fmt.Sprintf("Damage to the file has cost %s.", plural(r.Damaged, "period")))
	}
	shown, width := r.Subjects[:min(len(r.Subjects), cmp.Or(top, len(r.Subjects)))], minNameWidth
	for _, s := range shown {
		width = max(width, utf8.RuneCountInString(v.names.short(s.Subject)))
	}
	const row = "%-*s %8s %5s %5s %6s %5s %5s %5s %7s"
	lines = append(lines, "", fmt.Sprintf(row, width, "SUBJECT", "CPU TIME", "%CPU", "PEAK", "MEMORY", "PEAK", "PROCS", "READ", "WRITTEN"))
	for _, s := range shown {
		cpu, memory := rctl.PCPU.String(), rctl.MemoryUse.String()
		lines = append(lines, fmt.Sprintf(row, width, v.names.short(s.Subject), lengthText(s.CPUSeconds), short(s.Mean[cpu]), short(s.Peak[cpu]),
			short(s.Mean[memory]), short(s.Peak[memory]), short(s.Peak[rctl.MaxProc.String()]), short(s.ReadBytes), short(s.WriteBytes)))
		lines = append(lines, v.details(&s)...)
	}
	if more := len(r.Subjects) - len(shown); more > 0 {
		lines = append(lines, fmt.Sprintf("and %d more, which --top 0 shows", more))
	}
	_, err := fmt.Fprintln(out, strings.Join(lines, "\n"))
	return err
}

func short(amount float64) string { return rctl.Humanize(uint64(amount + 0.5)) }

func (v reportView) details(s *history.Summary) (lines []string) {
	add := func(label, text string) {
		if text != "" {
			lines = append(lines, fmt.Sprintf("  %-7s %s", label, text))
		}
	}
	if v.draws {
		add("course", sparkline(s.Series))
	}
	commands := func(all []history.Command, figure func(history.Command) string) string {
		return listSome(all, func(c history.Command) string { return eventlog.Quote(c.Name) + " " + figure(c) })
	}
	cpu, memory, io := s.TopCommands(shownInLine)
	add("cpu", commands(cpu, func(c history.Command) string {
		if c.Ended > 1 {
			return fmt.Sprintf("%s (%.0f runs)", lengthText(c.CPUSeconds), c.Ended)
		}
		return lengthText(c.CPUSeconds)
	}))
	if len(memory) > 0 {
		add("memory", commands(memory, func(c history.Command) string { return short(c.Memory) })+"; peak at "+minuteText(s.PeakAt[rctl.MemoryUse.String()]))
	}
	add("i/o", commands(io, func(c history.Command) string { return short(c.IOBytes) }))
	hits := slices.SortedFunc(maps.Keys(s.Hits), func(a, b string) int { return cmp.Or(cmp.Compare(s.Hits[b], s.Hits[a]), cmp.Compare(a, b)) })
	add("hit", listSome(hits, func(rule string) string {
		return fmt.Sprintf("%s (%s)", eventlog.Quote(rule), plural(int(s.Hits[rule]), "time"))
	}))
	return lines
}

func listSome[T any](items []T, describe func(T) string) string {
	var texts []string
	for _, item := range items[:min(len(items), shownInLine)] {
		texts = append(texts, describe(item))
	}
	if more := len(items) - shownInLine; more > 0 {
		texts = append(texts, fmt.Sprintf("and %d more", more))
	}
	return strings.Join(texts, ", ")
}

// sparkline is scaled to its own highest step. A gap is a dot, which no amount is.
func sparkline(series []*float64) string {
	bars, most := []rune("▁▂▃▄▅▆▇█"), 0.0
	for _, mean := range series {
		most = max(most, *cmp.Or(mean, new(0.0)))
	}
	line := make([]rune, len(series))
	for i, mean := range series {
		if line[i] = '·'; mean != nil {
			line[i] = bars[int(*mean/cmp.Or(most, 1)*float64(len(bars)-1)+0.5)]
		}
	}
	return string(line)
}
