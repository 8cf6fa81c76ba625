package cgconfig

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"corral/rules/source"
)

// Validate checks the syntax of the value.
func (s Setting) Validate() error {
	if _, err := split(s); err != nil {
		return fmt.Errorf("%s: invalid value: %w", s, err)
	}
	return nil
}

// split checks a setting's syntax and gives a Write for each knob in it, in the setting's own
// version. Ranges are left to the kernel.
func split(s Setting) ([]Write, error) {
	if whyIgnored(s) != "" {
		return nil, nil
	}
	info, _ := describe(s.Key)
	switch info.syntax {
	case deviceRule:
		_, err := parseDeviceRules(s)
		return nil, err
	case perEntry, perField:
		return splitLines(s, info.syntax)
	}
	value := s.Value
	switch s.Key {
	case "memory.oom_control":
		value = oomKillDisable(value)
	case "freezer.state":
		if value = strings.ToUpper(value); value != "FROZEN" && value != "THAWED" {
			return nil, errors.New("expected FROZEN or THAWED")
		}
	}
	if info.syntax == size && strings.HasPrefix(s.Key, "memory.") && !strings.Contains(s.Key, "memsw") && strings.HasSuffix(value, "%") {
		share, err := source.ParseShare(value, strings.HasPrefix(s.Key, "memory.swap."))
		if value = strconv.FormatUint(share, 10); err != nil {
			return nil, err
		}
	}
	value, err := normalValue(info.syntax, value)
	if err != nil {
		return nil, err
	}
	return []Write{{Knob{File: s.Key}, value, s}}, nil
}

// oomKillDisable also reads the report that memory.oom_control gives and cgsnapshot copies.
func oomKillDisable(value string) string {
	if words := strings.Fields(value); len(words) >= 2 && words[0] == "oom_kill_disable" {
		return words[1]
	}
	return value
}

func splitLines(s Setting, kind syntax) ([]Write, error) {
	var writes []Write
	for line := range strings.Lines(s.Value) {
		words := strings.Fields(line)
		if len(words) == 0 {
			continue
		}
		if len(words) == 1 && strings.HasSuffix(s.Key, ".weight") {
			words = []string{"default", words[0]}
		}
		if onDisk := strings.HasPrefix(s.Key, "io.") || strings.HasPrefix(s.Key, "blkio."); onDisk && words[0] != "default" {
			var err error
			if words[0], err = diskNumber(words[0]); err != nil {
				return nil, err
			}
		}
		if len(words) < 2 || kind == perEntry && len(words) > 2 {
			return nil, errors.New("expected a device and then its value")
		}
		for _, item := range words[1:] {
			write := Write{Knob{File: s.Key, Entry: words[0]}, item, s}
			if kind == perField {
				if write.Field, write.Value, _ = strings.Cut(item, "="); write.Field == "" || write.Value == "" {
					return nil, fmt.Errorf("expected FIELD=VALUE, found %q", item)
				}
			}
			if err := normalRate(&write); err != nil {
				return nil, err
			}
			writes = append(writes, write)
		}
	}
	return writes, nil
}

func normalRate(w *Write) (err error) {
	switch {
	case w.File == "io.max" && !slices.Contains([]string{"rbps", "wbps", "riops", "wiops"}, w.Field):
		return fmt.Errorf("expected rbps, wbps, riops or wiops, found %q", w.Field)
	case w.File == "io.max":
		w.Value, err = normalSize(w.Value)
	case strings.HasPrefix(w.File, "blkio.throttle."):
		if w.Value, err = normalSize(w.Value); w.Value == unlimited {
			w.Value = "0"
		}
	case strings.Contains(w.File, "weight") && w.Value != "default":
		w.Value, err = normalValue(number, w.Value)
	}
	return err
}

func isDigits(text string) bool { return text != "" && strings.Trim(text, "0123456789") == "" }

func normalValue(kind syntax, value string) (string, error) {
	switch kind {
	case countOrMax:
		if strings.EqualFold(value, unlimited) {
			return unlimited, nil
		}
		fallthrough
	case number:
		// Base 0, as in the kernel: net_cls.classid is written in hexadecimal.
		n, err := strconv.ParseInt(value, 0, 64)
		if err != nil {
			return "", errors.New("expected a whole number")
		}
		return strconv.FormatInt(n, 10), nil
	case size:
		return normalSize(value)
	case cpuList:
		return normalList(value), nil
	case bandwidth:
		return normalBandwidth(value)
	}
	return value, nil
}

func normalSize(value string) (string, error) {
	value = strings.ToLower(value)
	if value == unlimited || value == "-1" {
		return unlimited, nil
	}
	n, err := source.ParseSize(value)
	switch {
	case errors.Is(err, source.ErrTooLarge):
		return "", errors.New("the size is too large")
	case err != nil:
		return "", errors.New("expected a number with an optional K, M, G or T, or max")
	case n >= math.MaxInt64-1<<34:
		// v1 shows no limit as the largest multiple of the page size.
		return unlimited, nil
	}
	return strconv.FormatUint(n, 10), nil
}

func normalBandwidth(value string) (string, error) {
	words := strings.Fields(value)
	if len(words) == 1 {
		words = append(words, defaultPeriod)
	}
	if len(words) != 2 || !isDigits(words[1]) || !isDigits(words[0]) && !strings.EqualFold(words[0], unlimited) {
		return "", errors.New("expected a quota in microseconds or max, and an optional period")
	}
	return strings.ToLower(words[0]) + " " + words[1], nil
}

// normalList sorts and merges ranges as the kernel prints them. Rarer forms stay as they are.
func normalList(value string) string {
	var ranges [][2]int
	for item := range strings.SplitSeq(value, ",") {
		first, last, isRange := strings.Cut(strings.TrimSpace(item), "-")
		if !isRange {
			last = first
		}
		low, lowErr := strconv.ParseUint(first, 10, 24)
		high, highErr := strconv.ParseUint(last, 10, 24)
		if lowErr != nil || highErr != nil || low > high {
			return value
		}
		ranges = append(ranges, [2]int{int(low), int(high)})
	}
	slices.SortFunc(ranges, func(a, b [2]int) int { return a[0] - b[0] })
	var items []string
	for len(ranges) > 0 {
		low, high := ranges[0][0], ranges[0][1]
		for ; len(ranges) > 0 && ranges[0][0] <= high+1; ranges = ranges[1:] {
			high = max(high, ranges[0][1])
		}
		if low == high {
			items = append(items, strconv.Itoa(low))
		} else {
			items = append(items, fmt.Sprintf("%d-%d", low, high))
		}
	}
	return strings.Join(items, ",")
}
