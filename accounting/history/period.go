// Package history keeps what users, classes and jails have used, minute by minute, and answers questions from that.
package history

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"corral/rules/rctl"
)

// Amounts are indexed by rctl.Resource, and in its unit.
type Amounts = [rctl.NumResources]float64

// Period is a minute or an hour.
type Period struct {
	Start  time.Time
	Length time.Duration
	// Seconds is how much of it was watched.
	Seconds float64
	// Entries names each jail by its path, and a container or a pod by its name.
	Entries map[rctl.Subject]*Entry
}

// Entry is what one subject used.
type Entry struct {
	// Total is each amount times the seconds for which it held. Largest is the peak of any one process.
	Total, Peak, Largest Amounts
	Commands             map[string]Command
	// Hits counts by the text of the rule.
	Hits map[string]uint64
	Origin
}

// Origin is that of the latest container or pod of a name, and empty for any other subject.
type Origin struct {
	Cgroup string `json:"cgroup,omitempty"`
	Image  string `json:"image,omitempty"`
}

// Command is what the processes of one name used.
type Command struct {
	Name       string  `json:"name"`
	CPUSeconds float64 `json:"cpu_seconds"`
	// Memory is their peak.
	Memory  float64 `json:"memory_bytes"`
	IOBytes float64 `json:"io_bytes"`
	// Ended is how many did.
	Ended float64 `json:"ended"`
}

// The figures that commands are ranked by.
func (c Command) cpu() float64    { return c.CPUSeconds }
func (c Command) memory() float64 { return c.Memory }
func (c Command) io() float64     { return c.IOBytes }

// NewMinute returns the one that a time is in.
func NewMinute(at time.Time) *Period {
	return &Period{Start: at.Truncate(time.Minute), Length: time.Minute, Entries: map[rctl.Subject]*Entry{}}
}

// Of makes the entry if there is none.
func (p *Period) Of(subject rctl.Subject) *Entry {
	entry := p.Entries[subject]
	if entry == nil {
		entry = &Entry{Commands: map[string]Command{}}
		p.Entries[subject] = entry
	}
	return entry
}

func (p *Period) add(other *Period) {
	p.Seconds += other.Seconds
	for subject, entry := range other.Entries {
		p.Of(subject).add(entry)
	}
}

// Note takes one sample, which stands for so many seconds.
func (e *Entry) Note(usage, largest *Amounts, seconds float64) {
	for r, amount := range usage {
		e.Total[r], e.Peak[r], e.Largest[r] = e.Total[r]+amount*seconds, max(e.Peak[r], amount), max(e.Largest[r], largest[r])
	}
}

// NoteCommand adds to those of its name.
func (e *Entry) NoteCommand(c Command) {
	old := e.Commands[c.Name]
	e.Commands[c.Name] = Command{c.Name, old.CPUSeconds + c.CPUSeconds, max(old.Memory, c.Memory), old.IOBytes + c.IOBytes, old.Ended + c.Ended}
}

func (e *Entry) noteHit(rule string, count uint64) {
	if e.Hits == nil {
		e.Hits = map[string]uint64{}
	}
	e.Hits[rule] += count
}

func (e *Entry) add(other *Entry) {
	e.Origin = cmp.Or(other.Origin, e.Origin)
	for r := range e.Total {
		e.Total[r], e.Peak[r], e.Largest[r] = e.Total[r]+other.Total[r], max(e.Peak[r], other.Peak[r]), max(e.Largest[r], other.Largest[r])
	}
	for _, c := range other.Commands {
		e.NoteCommand(c)
	}
	for rule, count := range other.Hits {
		e.noteHit(rule, count)
	}
}

func ranked(commands []Command, by func(Command) float64, count int) []Command {
	commands = slices.DeleteFunc(slices.Clone(commands), func(c Command) bool { return by(c) == 0 })
	slices.SortFunc(commands, func(a, b Command) int { return cmp.Or(cmp.Compare(by(b), by(a)), cmp.Compare(a.Name, b.Name)) })
	return commands[:min(len(commands), count)]
}

// topCommands returns those that are among so many for CPU, memory or I/O, in that order.
func (e *Entry) topCommands(count int) []Command {
	all, top := slices.Collect(maps.Values(e.Commands)), []Command{}
	for _, by := range []func(Command) float64{Command.cpu, Command.memory, Command.io} {
		for _, c := range ranked(all, by, count) {
			if !slices.Contains(top, c) {
				top = append(top, c)
			}
		}
	}
	return top
}
