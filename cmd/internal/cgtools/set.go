package cgtools

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

const subtreeControl = "cgroup.subtree_control"

// SetFlags are the options of cgset.
type SetFlags struct {
	// Pairs are NAME=VALUE.
	Pairs     []string
	CopyFrom  string
	Recursive bool
	Dialect
}

// Set is cgset. In each group it sets all that it can, and it stops after a group that had an error.
func (h *Host) Set(names []string, flags SetFlags) error {
	switch {
	case len(names)+len(flags.Pairs) == 0 && flags.CopyFrom == "" && flags.Strict:
		return head(failf(statusGaveUp, "name a setting and a group"), "Usage is cgxset -r <name=value> <relative path to cgroup>")
	case len(names)+len(flags.Pairs) == 0 && flags.CopyFrom == "":
		return Misuse("Usage is cgset -r <name=value> relative path to cgroup>", "name a setting and a group")
	case len(names) == 0:
		return Misuse(h.tool+": no cgroup specified", "name a group")
	}
	settings, errs, err := h.settingsToSet(flags)
	if err != nil {
		return err
	}
	for _, name := range names {
		before := len(errs)
		for _, m := range h.mounts {
			cgroups := []string{h.cgroup(name)}
			switch {
			case len(settings[m]) == 0 || flags.CopyFrom != "" && !m.Exists(cgroups[0]) && h.exists(cgroups[0]):
			case !m.Exists(cgroups[0]):
				errs = append(errs, failf(statusNoParameter, "%s does not exist", m.Path(cgroups[0])))
			case flags.Recursive:
				errs = append(errs, h.setEach(m, m.Subtree(cgroups[0]), settings[m], flags)...)
			default:
				errs = append(errs, h.setEach(m, cgroups, settings[m], flags)...)
			}
		}
		if len(errs) > before {
			break
		}
	}
	for i, err := range errs {
		if Status(err) != statusUnmappable {
			errs[i] = head(err, "%s: cgroup modify error: %s", h.tool, reasonOf(err))
		}
	}
	return errors.Join(errs...)
}

func (h *Host) exists(cgroup string) bool {
	return slices.ContainsFunc(h.withControllers(), func(m *cgroupfs.Mount) bool { return m.Exists(cgroup) })
}

// settingsToSet also returns the errors of the settings that it leaves out.
func (h *Host) settingsToSet(flags SetFlags) (settings map[*cgroupfs.Mount][]cgconfig.Setting, leftOut []error, err error) {
	switch {
	case len(flags.Pairs) == 0 && flags.CopyFrom == "":
		return nil, nil, Misuse(h.tool+": no name-value pair was set", "give -r NAME=VALUE or --copy-from")
	case len(flags.Pairs) > 0 && flags.CopyFrom != "":
		return nil, nil, Usagef("give either -r NAME=VALUE or --copy-from")
	}
	settings = map[*cgroupfs.Mount][]cgconfig.Setting{}
	for _, pair := range flags.Pairs {
		key, value, _ := strings.Cut(pair, "=")
		if value == "" {
			return nil, nil, Misuse(h.tool+": wrong parameter of option -r: "+pair, "%q is not NAME=VALUE", pair)
		}
		m, err := h.mountOfFile(key)
		switch missing, isMissing := errors.AsType[missingController](err); {
		case err == nil:
			settings[m] = append(settings[m], cgconfig.Setting{Key: key, Value: value})
		case !isMissing:
			return nil, nil, head(failure{err, statusUsage}, "wrong -r  parameter (%s)", pair)
		case missing.controller == "cgroup":
			leftOut = append(leftOut, err)
		default:
			leftOut = append(leftOut, head(err, "controller %s can't be add", missing.controller))
		}
	}
	if flags.CopyFrom == "" {
		return settings, leftOut, nil
	}
	from := h.cgroup(flags.CopyFrom)
	if !h.exists(from) {
		return nil, nil, head(failf(statusNoGroup, "there is no group %s", flags.CopyFrom), "cgroup %s error: %s", flags.CopyFrom, reasons[statusNoGroup])
	}
	for _, m := range h.mounts {
		for _, controller := range m.ControllersOf(from) {
			settings[m] = append(settings[m], m.Settings(from, controller)...)
		}
	}
	return settings, nil, nil
}

func (h *Host) setEach(m *cgroupfs.Mount, cgroups []string, settings []cgconfig.Setting, flags SetFlags) (errs []error) {
	// Controllers come first, since they bring the other files, and are taken away bottom-up.
	for _, s := range settings {
		if s.Key != subtreeControl {
			continue
		}
		order := slices.Clone(cgroups)
		if strings.HasPrefix(s.Value, "-") {
			slices.Reverse(order)
		} else if flags.Recursive {
			// A leaf that controlled its children could take no process.
			order = slices.DeleteFunc(order, func(cgroup string) bool { return !m.HasChildren(cgroup) })
		}
		for _, cgroup := range order {
			if err := writeAll(m, cgroup, []cgconfig.Setting{s}); err != nil {
				return []error{err}
			}
		}
	}
	for _, cgroup := range cgroups {
		writes, refused := h.writesFor(m, cgroup, settings, flags)
		if err := writeAll(m, cgroup, slices.Clone(writes)); err != nil {
			errs = append(errs, err)
		} else {
			h.warnOfUndoing(m, cgroup, writes)
		}
		if errs = append(errs, refused...); len(errs) > 0 {
			break
		}
	}
	return errs
}

// writesFor passes on the settings that the cgroup has files for, and translates the others.
func (h *Host) writesFor(m *cgroupfs.Mount, cgroup string, settings []cgconfig.Setting, flags SetFlags) (writes []cgconfig.Setting, refused []error) {
	var translated []cgconfig.Setting
	files := m.Files(cgroup)
	for _, s := range settings {
		switch current, _ := m.Read(cgroup, s.Key); {
		case s.Key == subtreeControl, flags.CopyFrom != "" && (current == s.Value || !slices.Contains(files, s.Key)):
		case slices.Contains(files, s.Key):
			for line := range strings.Lines(s.Value) {
				writes = append(writes, cgconfig.Setting{Key: s.Key, Value: strings.TrimSuffix(line, "\n")})
			}
		case cgconfig.IsSetting(s.Key) || cgconfig.IsOfOtherVersion(s.Key, m.Version):
			more, err := h.translate(m, cgroup, s, settings)
			switch translated = append(translated, more...); {
			case err == nil, errors.Is(err, errUnmappable) && flags.IgnoreUnmappable:
			case errors.Is(err, errUnmappable) && flags.Strict:
				refused = append(refused, failure{err, statusUnmappable})
			case errors.Is(err, errUnmappable):
				refused = append(refused, failure{err, statusNoParameter})
			default:
				refused = append(refused, err)
			}
		default:
			refused = append(refused, failf(statusNoParameter, "%s has no %s%s", m.Path(cgroup), s.Key, source.Suggest(s.Key, files)))
		}
	}
	return append(writes, translated...), refused
}

// companions has the names of the other value that a setting's translation depends on.
var companions = map[string][]string{
	"cpu.cfs_quota_us":            {"cpu.cfs_period_us"},
	"cpu.cfs_period_us":           {"cpu.cfs_quota_us"},
	"memory.memsw.limit_in_bytes": {"memory.limit_in_bytes", "memory.max"},
	"memory.swap.max":             {"memory.max", "memory.limit_in_bytes"},
}

func (h *Host) translate(m *cgroupfs.Mount, cgroup string, s cgconfig.Setting, all []cgconfig.Setting) ([]cgconfig.Setting, error) {
	if !cgconfig.IsSetting(s.Key) {
		return nil, actAsV1(m, cgroup, s)
	}
	if err := s.Validate(); err != nil {
		return nil, fmt.Errorf("%w: %w", err, unix.EINVAL)
	}
	if s.Key == "cpu.max" && !strings.Contains(s.Value, " ") {
		// v2 keeps the period that it has.
		period, _ := m.Read(cgroup, "cpu.cfs_period_us")
		s.Value += " " + period
	}
	given := []cgconfig.Setting{s}
	if keys := companions[s.Key]; keys != nil {
		value, _ := readFile(m, cgroup, keys[0], 0)
		if i := slices.IndexFunc(all, func(other cgconfig.Setting) bool { return slices.Contains(keys, other.Key) }); i >= 0 {
			value = all[i].Value
		}
		given = append(given, cgconfig.Setting{Key: keys[0], Value: value})
	}
	if noSwap := (cgconfig.Setting{Key: "memory.swappiness", Value: "0"}); s.Key == "memory.memsw.limit_in_bytes" && slices.Contains(all, noSwap) {
		return nil, nil
	}
	var ds source.Diagnostics
	var writes []cgconfig.Setting
	for _, w := range cgconfig.Translate(given, m.Version, &ds) {
		if successor, has := cgconfig.ForBFQ(w); has {
			w = successor
		}
		writes = append(writes, cgconfig.Setting{Key: w.File, Value: w.Text(w.Value)})
	}
	switch initial, _ := (cgconfig.Knob{File: s.Key}).Default(); {
	case len(ds) == 0 && len(writes) == 0:
		return nil, failf(statusNoParameter, "on cgroup v2, %s can be set only in cgconfig.conf", s.Key)
	case len(ds) == 0:
	case ds[0].Severity == source.Note:
		fmt.Fprintln(h.errOut, "note:", ds[0].Cause)
	case !strings.Contains(ds[0].Cause, errUnmappable.Error()):
		return nil, failf(statusNoParameter, "%s", strings.Replace(ds[0].Cause, " is ignored", "", 1))
	case s.Value != initial:
		return nil, fmt.Errorf("%s %w in cgroup v%d", s, errUnmappable, m.Version)
	}
	return writes, nil
}

// actAsV1 is for the files of v1 whose writing is an action.
func actAsV1(m *cgroupfs.Mount, cgroup string, s cgconfig.Setting) error {
	if s.Key == "memory.force_empty" {
		used, err := m.Read(cgroup, "memory.current")
		// EAGAIN means that some of it is in use, which v1 does not report.
		if err = cmp.Or(err, m.Write(cgroup, "memory.reclaim", used)); errors.Is(err, unix.EAGAIN) {
			return nil
		}
		return err
	}
	if value, err := readFile(m, cgroup, s.Key, 0); err != nil || value == "0" {
		return err
	}
	return fmt.Errorf("resetting %s %w in cgroup v%d; make a new group instead", s.Key, errUnmappable, m.Version)
}

// writeAll gives each refused value a second turn, since v1 accepts some only after others.
func writeAll(m *cgroupfs.Mount, cgroup string, writes []cgconfig.Setting) error {
	var refusal error
	for range 2 {
		refusal = nil
		writes = slices.DeleteFunc(writes, func(s cgconfig.Setting) bool {
			err := m.Write(cgroup, s.Key, s.Value)
			if err != nil {
				refusal = cmp.Or(refusal, explainWrite(m, cgroup, s, err))
			}
			return err == nil
		})
	}
	return refusal
}

func explainWrite(m *cgroupfs.Mount, cgroup string, s cgconfig.Setting, err error) error {
	if errors.Is(err, fs.ErrNotExist) && s.Key != subtreeControl {
		return failf(statusNoParameter, "%s has no %s; is its controller enabled there?", m.Path(cgroup), s.Key)
	}
	errno, _ := errors.AsType[unix.Errno](err)
	err = fmt.Errorf("write %q to %s/%s: %w", s.Value, m.Path(cgroup), s.Key, errno)
	if os.Geteuid() == 0 {
		// Root has every right, so EACCES is the kernel's word on the value.
		return failure{err, statusOther}
	}
	return err
}
