package systemd

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/coreos/go-systemd/v22/unit"
	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"corral/internal/proc"
	"corral/loader/cgroupfs"
)

const (
	runtimeUnits      = "/run/systemd/system"
	persistentControl = "/etc/systemd/system.control"
	runtimeControl    = "/run/systemd/system.control"
	transientUnits    = "/run/systemd/transient"
)

// unitDirs is the search path of systemd.unit(5). The first file of a name hides the others.
var unitDirs = []string{
	persistentControl, runtimeControl, transientUnits, "/run/systemd/generator.early",
	"/etc/systemd/system", "/etc/systemd/system.attached", runtimeUnits, "/run/systemd/system.attached", "/run/systemd/generator",
	"/usr/local/lib/systemd/system", "/lib/systemd/system", "/usr/lib/systemd/system", "/run/systemd/generator.late",
}

// filesOf lists a unit's file and its drop-ins, in the order in which systemd reads them. systemd
// tells only their outcome, and only for a unit that is loaded.
func filesOf(dirs []string, name string) (files []string) {
	suffix := filepath.Ext(name)
	names := []string{name}
	stem, _, isInstance := strings.Cut(strings.TrimSuffix(name, suffix), "@")
	if isInstance {
		names = append(names, stem+"@"+suffix)
	}
	for _, name := range names {
		for _, dir := range dirs {
			if _, err := os.Stat(filepath.Join(dir, name)); err == nil && len(files) == 0 {
				files = append(files, filepath.Join(dir, name))
			}
		}
	}
	for dash := strings.LastIndexByte(stem, '-'); dash > 0; dash = strings.LastIndexByte(stem[:dash], '-') {
		names = append(names, stem[:dash+1]+suffix)
	}
	dropIns := map[string]string{}
	for _, group := range [][]string{names, {suffix[1:]}} {
		for _, dir := range dirs {
			for _, name := range group {
				entries, _ := os.ReadDir(filepath.Join(dir, name+".d"))
				for _, entry := range entries {
					dropIns[entry.Name()] = cmp.Or(dropIns[entry.Name()], filepath.Join(dir, name+".d", entry.Name()))
				}
			}
		}
	}
	for _, base := range slices.Sorted(maps.Keys(dropIns)) {
		if strings.HasSuffix(base, ".conf") && base != dropInName {
			files = append(files, dropIns[base])
		}
	}
	return files
}

// legacyNames are settings of cgroup v1. Up to version 257, systemd translates those of a controller only while
// the unit has no newer one for it.
var legacyNames = map[string]string{
	"MemoryLimit": "MemoryMax", "CPUShares": "CPUWeight", "BlockIOWeight": "IOWeight", "BlockIODeviceWeight": "IODeviceWeight",
	"BlockIOReadBandwidth": "IOReadBandwidthMax", "BlockIOWriteBandwidth": "IOWriteBandwidthMax",
}

// settings are what a unit's files give it.
type settings struct {
	// limits includes those of legacy that are in force.
	limits, legacy limits
}

func readSettings(texts ...[]byte) settings {
	s := settings{limits{}, limits{}}
	for _, text := range texts {
		s.limits.read(text)
		s.legacy.readAs(text, func(name string) string { return legacyNames[name] })
	}
	maps.DeleteFunc(s.legacy, func(p property, _ amounts) bool { return s.limits.cancels(p) })
	for p, value := range s.legacy {
		for entry, amount := range value {
			// The default was 1024 shares, or a weight of 500, and is now 100.
			if scale := map[string]uint64{"cpu.weight": 1024, "io.weight": 500}[p.file]; scale != 0 {
				value[entry] = min(max(amount*100/scale, 1), 10000)
			}
		}
		s.limits[p] = value
	}
	return s
}

// cancels reports whether systemd ignores the legacy form of a property beside these.
func (l limits) cancels(legacy property) bool {
	for p := range l {
		if p.controller() == legacy.controller() && (p.controller() != "cpu" || p == legacy) {
			return true
		}
	}
	return false
}

// read applies the text of a unit file. Like systemd, it passes over what it cannot parse.
func (l limits) read(text []byte) { l.readAs(text, func(name string) string { return name }) }

func (l limits) readAs(text []byte, rename func(string) string) {
	options, _ := unit.DeserializeOptions(bytes.NewReader(text))
	for _, option := range options {
		p, known := propertyNamed(rename(option.Name))
		if !known {
			continue
		}
		if option.Value == "" || option.Value == "infinity" && p.kind != protection {
			delete(l, p)
		} else if value := p.fromFile(option.Value); len(value) > 0 {
			if l[p] == nil {
				l[p] = amounts{}
			}
			maps.Copy(l[p], value)
		}
	}
}

func (p property) fromFile(text string) amounts {
	disk := ""
	if p.isByDisk() {
		var file string
		file, text, _ = strings.Cut(text, " ")
		if disk, text = diskOf(file), strings.TrimSpace(text); disk == "" {
			return nil
		}
	}
	amount, err := 0.0, error(nil)
	switch percent, isShare := strings.CutSuffix(text, "%"); {
	case p.kind == numberSet:
		return parseSet(text)
	case text == "infinity":
		return amounts{disk: infinity}
	case text == "idle":
	case isShare:
		amount, err = strconv.ParseFloat(percent, 64)
		amount = amount * float64(p.whole()) / 100
	case p.kind == period:
		var every time.Duration
		every, err = time.ParseDuration(text)
		amount = float64(every.Microseconds())
	case p.kind == diskRate:
		amount, err = parseScaled(text, 1000)
	default:
		amount, err = parseScaled(text, 1024)
	}
	if err != nil || amount < 0 {
		return nil
	}
	if p.kind == quota {
		amount += 0.5
	}
	return amounts{disk: uint64(amount)}
}

func parseScaled(text string, base float64) (float64, error) {
	digits := strings.TrimRight(text, " BKMGTPE")
	amount, err := strconv.ParseFloat(digits, 64)
	if suffix := strings.TrimSpace(text[len(digits):]); suffix != "" {
		for range strings.IndexByte("BKMGTPE", suffix[0]) {
			amount *= base
		}
	}
	return amount, err
}

// whole is what 100% of the property is.
func (p property) whole() uint64 {
	switch p.kind {
	case quota:
		return microseconds
	case tasks:
		return min(proc.Sysctl("kernel.pid_max")-1, proc.Sysctl("kernel.threads-max"))
	}
	var system unix.Sysinfo_t
	_ = unix.Sysinfo(&system)
	return system.Totalram * uint64(system.Unit)
}

// diskFiles and MAJOR:MINOR name a disk to systemd, whether or not there is such a file.
const diskFiles = "/dev/block/"

// diskOf returns MAJOR:MINOR of the whole disk that a file is or lies on, or "".
func diskOf(file string) string {
	disk, numbered := strings.CutPrefix(file, diskFiles)
	if !numbered {
		var stat unix.Stat_t
		if unix.Stat(file, &stat) != nil {
			return ""
		}
		if stat.Mode&unix.S_IFMT == unix.S_IFBLK {
			stat.Dev = stat.Rdev
		} else if unix.Major(stat.Dev) == 0 {
			stat.Dev = sourceOf(file)
		}
		if stat.Dev == 0 {
			return ""
		}
		disk = fmt.Sprintf("%d:%d", unix.Major(stat.Dev), unix.Minor(stat.Dev))
	}
	if _, err := os.Stat("/sys/dev/block/" + disk + "/partition"); err == nil {
		whole, _ := os.ReadFile("/sys/dev/block/" + disk + "/../dev")
		return string(bytes.TrimSpace(whole))
	}
	return disk
}

// sourceOf returns the device that a file's filesystem was mounted from. btrfs gives its files numbers that are no disk's.
func sourceOf(file string) uint64 {
	file, _ = filepath.EvalSymlinks(file)
	mounts, _ := procfs.GetMounts()
	var innermost procfs.MountInfo
	for _, mount := range mounts {
		if cgroupfs.IsWithin(file, mount.MountPoint) && len(mount.MountPoint) >= len(innermost.MountPoint) {
			innermost = *mount
		}
	}
	var stat unix.Stat_t
	_ = unix.Stat(innermost.Source, &stat)
	return stat.Rdev
}

// lines returns the settings as a unit file has them.
func (l limits) lines() (lines []string) {
	for _, p := range knownProperties {
		for _, text := range p.toFile(l[p]) {
			lines = append(lines, p.name+"="+text)
		}
	}
	return lines
}

func (p property) toFile(value amounts) (texts []string) {
	for _, entry := range slices.Sorted(maps.Keys(value)) {
		text := strconv.FormatUint(value[entry], 10)
		switch amount := value[entry]; {
		case amount == infinity:
			text = "infinity"
		case p.kind == quota:
			text = strconv.FormatFloat(float64(amount/quotaStep)/100, 'f', -1, 64) + "%"
		case p.kind == period:
			text += "us"
		}
		if p.isByDisk() {
			text = diskFiles + entry + " " + text
		}
		texts = append(texts, text)
	}
	if len(texts) > 0 && p.kind == numberSet {
		texts = []string{strings.Join(texts, " ")}
	}
	if len(texts) > 0 && (p.kind == numberSet || p.isByDisk()) {
		// These add to what earlier files say, unless that is cleared first.
		return append([]string{""}, texts...)
	}
	return texts
}
