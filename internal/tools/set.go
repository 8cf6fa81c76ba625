package tools

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"corral/internal/suggest"
	"corral/loader/hierarchy"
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
}

// Set is cgset.
func (h *Host) Set(names []string, flags SetFlags) error {
	if len(names) == 0 {
		return Usagef("name a group")
	}
	settings, err := h.settingsToSet(flags)
	if err != nil {
		return err
	}
	for _, name := range names {
		for _, m := range h.mounts {
			cgroups := []string{h.cgroup(name)}
			if len(settings[m]) == 0 || flags.CopyFrom != "" && !m.Exists(cgroups[0]) && h.exists(cgroups[0]) {
				continue
			}
			if !m.Exists(cgroups[0]) {
				return failf(statusNoParameter, "%s does not exist", m.Path(cgroups[0]))
			}
			if flags.Recursive {
				cgroups = m.Subtree(cgroups[0])
			}
			if err := setEach(m, cgroups, settings[m], flags.CopyFrom != ""); err != nil {
				return err
			}
		}
	}
	return nil
}

func (h *Host) exists(cgroup string) bool {
	return slices.ContainsFunc(h.withControllers(), func(m *hierarchy.Mount) bool { return m.Exists(cgroup) })
}

func (h *Host) settingsToSet(flags SetFlags) (map[*hierarchy.Mount][]cgconfig.Setting, error) {
	if (len(flags.Pairs) > 0) == (flags.CopyFrom != "") {
		return nil, Usagef("give either -r NAME=VALUE or --copy-from")
	}
	settings := map[*hierarchy.Mount][]cgconfig.Setting{}
	for _, pair := range flags.Pairs {
		key, value, _ := strings.Cut(pair, "=")
		if value == "" {
			return nil, Usagef("%q is not NAME=VALUE", pair)
		}
		m, err := h.mountOfFile(key)
		if err != nil {
			return nil, err
		}
		settings[m] = append(settings[m], cgconfig.Setting{Key: key, Value: value})
	}
	if flags.CopyFrom == "" {
		return settings, nil
	}
	from := h.cgroup(flags.CopyFrom)
	if !h.exists(from) {
		return nil, failf(statusNoGroup, "there is no group %s", flags.CopyFrom)
	}
	for _, m := range h.mounts {
		for _, controller := range m.ControllersOf(from) {
			settings[m] = append(settings[m], m.Settings(from, controller)...)
		}
	}
	return settings, nil
}

func setEach(m *hierarchy.Mount, cgroups []string, settings []cgconfig.Setting, copying bool) error {
	// Controllers come first, since they bring the other files, and are taken away bottom-up.
	for _, s := range settings {
		if s.Key != subtreeControl {
			continue
		}
		order := slices.Clone(cgroups)
		if strings.HasPrefix(s.Value, "-") {
			slices.Reverse(order)
		}
		for _, cgroup := range order {
			if err := writeAll(m, cgroup, []cgconfig.Setting{s}); err != nil {
				return err
			}
		}
	}
	for _, cgroup := range cgroups {
		writes, err := writesFor(m, cgroup, settings, copying)
		if err == nil {
			err = writeAll(m, cgroup, writes)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// writesFor passes on the settings that the cgroup has files for, and translates the others.
func writesFor(m *hierarchy.Mount, cgroup string, settings []cgconfig.Setting, copying bool) ([]cgconfig.Setting, error) {
	var writes, foreign []cgconfig.Setting
	files := m.Files(cgroup)
	for _, s := range settings {
		switch current, _ := m.Read(cgroup, s.Key); {
		case s.Key == subtreeControl, copying && (current == s.Value || !slices.Contains(files, s.Key)):
		case slices.Contains(files, s.Key):
			for line := range strings.Lines(s.Value) {
				writes = append(writes, cgconfig.Setting{Key: s.Key, Value: strings.TrimSuffix(line, "\n")})
			}
		case cgconfig.IsSetting(s.Key):
			foreign = append(foreign, s)
		default:
			return nil, failf(statusNoParameter, "%s has no %s%s", m.Path(cgroup), s.Key, suggest.Hint(s.Key, files))
		}
	}
	for _, s := range foreign {
		translated, err := translate(m, cgroup, s, settings)
		if err != nil {
			return nil, err
		}
		writes = append(writes, translated...)
	}
	return writes, nil
}

// companions has the names of the other value that a setting's translation depends on.
var companions = map[string][]string{
	"cpu.cfs_quota_us":            {"cpu.cfs_period_us"},
	"cpu.cfs_period_us":           {"cpu.cfs_quota_us"},
	"memory.memsw.limit_in_bytes": {"memory.limit_in_bytes", "memory.max"},
	"memory.swap.max":             {"memory.max", "memory.limit_in_bytes"},
}

func translate(m *hierarchy.Mount, cgroup string, s cgconfig.Setting, all []cgconfig.Setting) ([]cgconfig.Setting, error) {
	if err := s.Validate(); err != nil {
		return nil, err
	}
	given := []cgconfig.Setting{s}
	if keys := companions[s.Key]; keys != nil {
		value, _ := readSetting(m, cgroup, keys[0])
		if i := slices.IndexFunc(all, func(other cgconfig.Setting) bool { return slices.Contains(keys, other.Key) }); i >= 0 {
			value = all[i].Value
		}
		given = append(given, cgconfig.Setting{Key: keys[0], Value: value})
	}
	var ds source.Diagnostics
	var writes []cgconfig.Setting
	for _, w := range cgconfig.Translate(given, m.Version, &ds) {
		if successor, has := cgconfig.ForBFQ(w); has {
			w = successor
		}
		writes = append(writes, cgconfig.Setting{Key: w.File, Value: w.Text(w.Value)})
	}
	switch {
	case len(ds) > 0:
		return nil, failf(statusNoParameter, "%s", strings.Replace(ds[0].Cause, " is ignored", "", 1))
	case len(writes) == 0:
		return nil, failf(statusNoParameter, "on cgroup v2, %s can be set only in cgconfig.conf", s.Key)
	}
	return writes, nil
}

// writeAll gives each refused value a second turn, since v1 accepts some only after others.
func writeAll(m *hierarchy.Mount, cgroup string, writes []cgconfig.Setting) error {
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

func explainWrite(m *hierarchy.Mount, cgroup string, s cgconfig.Setting, err error) error {
	if errors.Is(err, fs.ErrNotExist) && s.Key != subtreeControl {
		return failf(statusNoParameter, "%s has no %s; is its controller enabled there?", m.Path(cgroup), s.Key)
	}
	errno, _ := errors.AsType[unix.Errno](err)
	return fmt.Errorf("write %q to %s/%s: %w", s.Value, m.Path(cgroup), s.Key, errno)
}
