package cgtools

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"corral/internal/proc"
	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

// v1Unlimited is how v1 shows no limit, with pages of 4 KiB.
const v1Unlimited = "9223372036854771712"

// errUnmappable is for a file of the other cgroup version that this one has nothing like.
var errUnmappable = errors.New("has no counterpart")

// reading is one cgroup's files. It keeps the first error, so that a translation reads as a formula.
type reading struct {
	mount  *cgroupfs.Mount
	cgroup string
	err    error
}

func (r *reading) text(file string) string {
	text, err := r.mount.Read(r.cgroup, file)
	r.err = cmp.Or(r.err, err)
	return text
}

func (r *reading) number(file string) int64 { return toNumber(r.text(file)) }

// optional is for a file that some kernels lack.
func (r *reading) optional(file string) int64 {
	text, _ := r.mount.Read(r.cgroup, file)
	return toNumber(text)
}

func (r *reading) table(file string) map[string]int64 {
	table := map[string]int64{}
	for line := range strings.Lines(r.text(file)) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), " ")
		table[key] = toNumber(value)
	}
	return table
}

func toNumber(text string) int64 {
	n, _ := strconv.ParseInt(text, 10, 64)
	return n
}

// sameReports have the same text under another name: v1's, and then v2's.
var sameReports = [][2]string{
	{"cpuset.effective_cpus", "cpuset.cpus.effective"}, {"cpuset.effective_mems", "cpuset.mems.effective"},
	{"memory.usage_in_bytes", "memory.current"}, {"memory.max_usage_in_bytes", "memory.peak"},
}

const nanoseconds, microsecondsPerTick = 1000, 10_000

// v1Counters work out one number of v1's from v2's files.
var v1Counters = map[string]func(*reading) int64{
	"cpuacct.usage":      func(r *reading) int64 { return r.table("cpu.stat")["usage_usec"] * nanoseconds },
	"cpuacct.usage_user": func(r *reading) int64 { return r.table("cpu.stat")["user_usec"] * nanoseconds },
	"cpuacct.usage_sys":  func(r *reading) int64 { return r.table("cpu.stat")["system_usec"] * nanoseconds },

	"memory.failcnt":              func(r *reading) int64 { return r.table("memory.events")["max"] },
	"memory.memsw.failcnt":        func(r *reading) int64 { return r.table("memory.swap.events")["max"] },
	"memory.memsw.usage_in_bytes": func(r *reading) int64 { return r.number("memory.current") + r.optional("memory.swap.current") },
	"memory.memsw.max_usage_in_bytes": func(r *reading) int64 {
		return r.number("memory.peak") + max(r.optional("memory.swap.peak"), r.optional("memory.swap.current"))
	},
	"memory.kmem.usage_in_bytes": func(r *reading) int64 {
		stat := r.table("memory.stat")
		return max(stat["kernel"], stat["kernel_stack"]+stat["pagetables"]+stat["percpu"]+stat["slab"])
	},
	"memory.kmem.tcp.usage_in_bytes": func(r *reading) int64 { return r.table("memory.stat")["sock"] },
	"memory.use_hierarchy":           func(r *reading) int64 { r.text("memory.stat"); return 1 },
	"memory.swappiness": func(r *reading) int64 {
		if r.text("memory.swap.max") == "0" {
			return 0
		}
		return int64(proc.Sysctl("vm.swappiness"))
	},

	"freezer.self_freezing": func(r *reading) int64 { return r.number("cgroup.freeze") },
	"freezer.parent_freezing": func(r *reading) (freezing int64) {
		for cgroup := path.Dir(r.cgroup); cgroup != "/"; cgroup = path.Dir(cgroup) {
			freezing |= (&reading{mount: r.mount, cgroup: cgroup}).number("cgroup.freeze")
		}
		return freezing
	},
}

// v1Reports do the same for the files of several lines.
var v1Reports = map[string]func(*reading) string{
	"cpuacct.stat": func(r *reading) string {
		stat := r.table("cpu.stat")
		return fmt.Sprintf("user %d\nsystem %d", stat["user_usec"]/microsecondsPerTick, stat["system_usec"]/microsecondsPerTick)
	},
	"cpu.stat": func(r *reading) string {
		stat := r.table("cpu.stat")
		return fmt.Sprintf("nr_periods %d\nnr_throttled %d\nthrottled_time %d\nnr_bursts %d\nburst_time %d",
			stat["nr_periods"], stat["nr_throttled"], stat["throttled_usec"]*nanoseconds, stat["nr_bursts"], stat["burst_usec"]*nanoseconds)
	},
	"memory.stat":      v1MemoryStat,
	"memory.numa_stat": v1NumaStat,
	"memory.oom_control": func(r *reading) string {
		return fmt.Sprint("oom_kill_disable 0\nunder_oom 0\noom_kill ", r.table("memory.events")["oom_kill"])
	},
	"freezer.state": func(r *reading) string {
		switch {
		case r.table("cgroup.events")["frozen"] == 1:
			return "FROZEN"
		case r.number("cgroup.freeze") == 1:
			return "FREEZING"
		}
		return "THAWED"
	},
	"blkio.throttle.io_service_bytes": func(r *reading) string { return v1IOTable(r, "bytes") },
	"blkio.throttle.io_serviced":      func(r *reading) string { return v1IOTable(r, "ios") },
}

// v1MemoryKeys has v2's key for each of v1's.
var v1MemoryKeys = [][2]string{
	{"cache", "file"}, {"rss", "anon"}, {"rss_huge", "anon_thp"}, {"shmem", "shmem"}, {"mapped_file", "file_mapped"},
	{"dirty", "file_dirty"}, {"writeback", "file_writeback"}, {"workingset_refault_anon", "workingset_refault_anon"},
	{"workingset_refault_file", "workingset_refault_file"}, {"swap", "swap"}, {"swapcached", "swapcached"}, {"pgfault", "pgfault"},
	{"pgmajfault", "pgmajfault"}, {"inactive_anon", "inactive_anon"}, {"active_anon", "active_anon"},
	{"inactive_file", "inactive_file"}, {"active_file", "active_file"}, {"unevictable", "unevictable"},
}

// v1MemoryStat subtracts the children, since only v1's total_ keys take them in.
func v1MemoryStat(r *reading) string {
	totalsOf := func(r *reading) map[string]int64 {
		totals := r.table("memory.stat")
		totals["swap"] = r.optional("memory.swap.current")
		return totals
	}
	totals := totalsOf(r)
	own := maps.Clone(totals)
	for _, child := range slices.DeleteFunc(r.mount.Children(r.cgroup), cgroupfs.IsInternal) {
		for key, amount := range totalsOf(&reading{mount: r.mount, cgroup: child}) {
			own[key] = max(0, own[key]-amount)
		}
	}
	var lines, totalLines []string
	for _, keys := range v1MemoryKeys {
		lines, totalLines = append(lines, fmt.Sprint(keys[0], " ", own[keys[1]])), append(totalLines, fmt.Sprint("total_", keys[0], " ", totals[keys[1]]))
	}
	for _, limit := range [][2]string{{"hierarchical_memory_limit", "memory.limit_in_bytes"}, {"hierarchical_memsw_limit", "memory.memsw.limit_in_bytes"}} {
		least := toNumber(v1Unlimited)
		for cgroup := r.cgroup; cgroup != "/"; cgroup = path.Dir(cgroup) {
			if text, err := translateSetting(r.mount, cgroup, limit[1]); err == nil {
				least = min(least, toNumber(text))
			}
		}
		lines = append(lines, fmt.Sprint(limit[0], " ", least))
	}
	return strings.Join(append(lines, totalLines...), "\n")
}

// v1NumaStat counts pages, and the children in both halves.
func v1NumaStat(r *reading) string {
	var nodes []string
	pages := map[[2]string]int64{}
	for line := range strings.Lines(r.text("memory.numa_stat")) {
		words := strings.Fields(line)
		if kind := strings.TrimPrefix(strings.TrimPrefix(words[0], "in"), "active_"); kind != words[0] || kind == "unevictable" {
			for _, pair := range words[1:] {
				node, bytes, _ := strings.Cut(pair, "=")
				if !slices.Contains(nodes, node) {
					nodes = append(nodes, node)
				}
				for _, row := range []string{kind, "total"} {
					pages[[2]string{row, node}] += toNumber(bytes) / int64(os.Getpagesize())
					pages[[2]string{row, ""}] += toNumber(bytes) / int64(os.Getpagesize())
				}
			}
		}
	}
	var lines []string
	for _, prefix := range []string{"", "hierarchical_"} {
		for _, row := range []string{"total", "file", "anon", "unevictable"} {
			line := fmt.Sprint(prefix, row, "=", pages[[2]string{row, ""}])
			for _, node := range nodes {
				line += fmt.Sprint(" ", node, "=", pages[[2]string{row, node}])
			}
			lines = append(lines, line)
		}
	}
	return strings.Join(lines, "\n")
}

// v1IOTable has no rows for Sync and Async, which v2 does not tell apart.
func v1IOTable(r *reading, unit string) string {
	var text strings.Builder
	var all int64
	for line := range strings.Lines(r.text("io.stat")) {
		disk, _, _ := strings.Cut(strings.TrimSpace(line), " ")
		var total int64
		for _, row := range []string{"Read", "Write", "Discard"} {
			_, after, _ := strings.Cut(line, " "+strings.ToLower(row[:1])+unit+"=")
			amount, _, _ := strings.Cut(strings.TrimSpace(after), " ")
			total += toNumber(amount)
			fmt.Fprintln(&text, disk, row, toNumber(amount))
		}
		all += total
		fmt.Fprintln(&text, disk, "Total", total)
	}
	return fmt.Sprint(text.String(), "Total ", all)
}

// v1ReportOf returns nil for a file that is not one of v1's counters or reports, or has no counterpart.
func v1ReportOf(file string) func(*reading) string {
	if name, is := strings.CutPrefix(file, "blkio."); is {
		file = "blkio.throttle." + strings.TrimSuffix(name[strings.LastIndexByte(name, '.')+1:], "_recursive")
	}
	stem := strings.TrimSuffix(strings.TrimSuffix(file, ".usage_in_bytes"), ".failcnt")
	switch counter := v1Counters[file]; {
	case counter != nil:
		return func(r *reading) string { return fmt.Sprint(counter(r)) }
	case !strings.HasPrefix(file, "hugetlb.") || stem == file:
		return v1Reports[file]
	case strings.HasSuffix(file, ".failcnt"):
		return func(r *reading) string { return fmt.Sprint(r.table(stem + ".events")["max"]) }
	}
	return func(r *reading) string { return r.text(stem + ".current") }
}

// readFile also answers for a name of the other cgroup version. Where both have a file of that name
// with other contents, dialect says whose the caller wants; 0 is the host's.
func readFile(m *cgroupfs.Mount, cgroup, file string, dialect int) (string, error) {
	value, err := m.Read(cgroup, file)
	otherFormat := dialect == 3-m.Version && v1Reports[file] != nil && err == nil
	if !otherFormat && (!errors.Is(err, fs.ErrNotExist) || !m.Exists(cgroup)) {
		return value, err
	}
	r := &reading{mount: m, cgroup: cgroup}
	if i := slices.IndexFunc(sameReports, func(names [2]string) bool { return names[2-m.Version] == file }); i >= 0 {
		return m.Read(cgroup, sameReports[i][m.Version-1])
	}
	if report := v1ReportOf(file); report != nil && m.Version == 2 {
		value = report(r)
		return value, r.err
	}
	if !otherFormat && !cgconfig.IsOfOtherVersion(file, m.Version) {
		return "", err
	}
	return translateSetting(m, cgroup, file)
}

func translateSetting(m *cgroupfs.Mount, cgroup, file string) (string, error) {
	controller := nameIn(m, cgconfig.Knob{File: file}.Controller())
	if !slices.Contains(m.ControllersOf(cgroup), controller) && cgconfig.UnifiedName(controller) != "" {
		return "", fmt.Errorf("%s lacks the %s controller: %w", m.Path(cgroup), controller, unix.ENOENT)
	}
	var lines []string
	for _, w := range cgconfig.Translate(m.Settings(cgroup, controller), 3-m.Version, &source.Diagnostics{}) {
		if w.File == file && w.Value == "max" && m.Version == 2 {
			lines = append(lines, v1Unlimited)
		} else if w.File == file {
			lines = append(lines, w.Text(w.Value))
		}
	}
	// A keyed file without an entry is empty.
	if len(lines) == 0 && !strings.HasSuffix(file, "_device") && file != "io.max" {
		return "", fmt.Errorf("%s %w in cgroup v%d", file, errUnmappable, m.Version)
	}
	return strings.Join(lines, "\n"), nil
}

// v1FilesOf lists the files that a v1 controller would have, as far as they can be worked out.
func v1FilesOf(m *cgroupfs.Mount, cgroup, controller string) []string {
	names := slices.Concat(slices.Collect(maps.Keys(v1Counters)), slices.Collect(maps.Keys(v1Reports)))
	for _, pair := range sameReports {
		names = append(names, pair[0])
	}
	for _, w := range cgconfig.Translate(m.Settings(cgroup, nameIn(m, controller)), 1, &source.Diagnostics{}) {
		names = append(names, w.File)
	}
	slices.Sort(names)
	return slices.DeleteFunc(slices.Compact(names), func(name string) bool { return !strings.HasPrefix(name, controller+".") })
}
