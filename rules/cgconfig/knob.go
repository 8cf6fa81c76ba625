package cgconfig

import (
	"math"
	"strconv"
	"strings"
)

// Knob is one value that the kernel keeps: a file, or one entry of a keyed file.
type Knob struct {
	File string `json:"file"`
	// Entry starts a line of a keyed file: a device such as 8:0.
	Entry string `json:"entry,omitempty"`
	// Field is one of the line's FIELD=VALUE pairs.
	Field string `json:"field,omitempty"`
}

// Write is a value for a knob, and the setting that asks for it.
type Write struct {
	Knob
	// Value is in normal form: a size is in bytes, or "max".
	Value string
	From  Setting
}

// Controller returns the part of the file's name before the first dot.
func (k Knob) Controller() string {
	controller, _, _ := strings.Cut(k.File, ".")
	return controller
}

// Text returns what to write to the file to set the value.
func (k Knob) Text(value string) string {
	switch info, _ := describe(k.File); {
	case k.Field != "":
		return k.Entry + " " + k.Field + "=" + value
	case k.Entry != "":
		return k.Entry + " " + value
	case info.version == 1 && info.syntax == size && value == unlimited:
		return "-1"
	}
	return value
}

// Pick finds the knob's value in the text of its file, in normal form.
func (k Knob) Pick(content string) string {
	info, _ := describe(k.File)
	if k.Entry == "" {
		if k.File == "memory.oom_control" {
			return oomKillDisable(content)
		}
		if value, err := normalValue(info.syntax, content); err == nil {
			return value
		}
		return content
	}
	for line := range strings.Lines(content) {
		words := strings.Fields(line)
		if len(words) < 2 || words[0] != k.Entry {
			continue
		}
		if k.Field == "" {
			return words[1]
		}
		for _, pair := range words[1:] {
			if value, found := strings.CutPrefix(pair, k.Field+"="); found {
				return value
			}
		}
	}
	return info.initial
}

// Default returns the value in a new cgroup, if that is the same everywhere.
func (k Knob) Default() (value string, known bool) {
	if k.Entry == "default" {
		return "100", true
	}
	info, _ := describe(k.File)
	return info.initial, info.initial != noDefault
}

// Holds reports whether the kernel's value is the wanted one. Sizes are rounded to pages, and from
// PAGE_COUNTER_MAX of those on they are no limit.
func (k Knob) Holds(want, got string, pageSize int) bool {
	if info, _ := describe(k.File); info.syntax == size && want != unlimited {
		wanted, _ := strconv.ParseUint(want, 10, 64)
		if got == unlimited {
			return wanted/uint64(pageSize) >= math.MaxInt64/uint64(pageSize)
		}
		return got == want || got == strconv.FormatUint(wanted-wanted%uint64(pageSize), 10)
	}
	return want == got
}
