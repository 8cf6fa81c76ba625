// Package systemd fits placement to systemd. It says which processes can leave their unit, bounds the
// units of those that cannot, keeps moved processes tied to their unit, and shares each user's budget
// out among their slice and their own services. docs/systemd.md has the reasons.
package systemd

import (
	"fmt"
	"path"
	"regexp"
	"strconv"
	"strings"

	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
)

// Place is where a cgroup lies among the system's units.
type Place struct {
	// Cgroup is without any leaf of Corral's.
	Cgroup string
	// Unit is "" outside every service and scope. Top is its cgroup.
	Unit, Top string
	// Sandbox is the leaf in which a moved process has the sandbox of its unit, or "".
	Sandbox string
}

var holdsProcesses = regexp.MustCompile(`\.(service|scope|socket|mount|swap)$`)

// Locate reads a path of the unified tree as systemd does.
func Locate(cgroup string) Place {
	sandbox := ""
	for strings.HasPrefix(path.Base(cgroup), cgconfig.ReservedPrefix) && !holdsProcesses.MatchString(cgroup) {
		if cgroupfs.SandboxOrigin(cgroup) != 0 {
			sandbox = cgroup
		}
		cgroup = path.Dir(cgroup)
	}
	top := ""
	for level := range strings.SplitSeq(strings.TrimPrefix(cgroup, "/"), "/") {
		top += "/" + level
		if holdsProcesses.MatchString(level) {
			// systemd escapes a name that could be a control file's.
			return Place{cgroup, unitOf(top), top, sandbox}
		}
		if !strings.HasSuffix(level, ".slice") {
			break
		}
	}
	return Place{Cgroup: cgroup, Sandbox: sandbox}
}

// kindOf returns the name of a unit's own section and interface, such as "Slice".
func kindOf(unit string) string {
	suffix := path.Ext(unit)
	return strings.ToUpper(suffix[1:2]) + suffix[2:]
}

func isService(unit string) bool { return strings.HasSuffix(unit, ".service") }

func isSession(unit string) bool {
	return strings.HasPrefix(unit, "session-") && strings.HasSuffix(unit, ".scope")
}

func isOwnScope(unit string) bool {
	return strings.HasPrefix(unit, "corral-user-") && strings.HasSuffix(unit, ".scope")
}

// unitOf undoes systemd's escape of a cgroup's name.
func unitOf(cgroup string) string { return strings.TrimPrefix(path.Base(cgroup), "_") }

const userSlice = "/user.slice"

func sliceOf(uid uint32) string { return fmt.Sprintf("user-%d.slice", uid) }

// SliceCgroup returns the cgroup of a user's slice.
func SliceCgroup(uid uint32) string { return path.Join(userSlice, sliceOf(uid)) }

// SuitsSlice reports whether a slice rule leaves the user's process in that cgroup. logind gives no
// session to a process in a user's slice, so root's, which open sessions, are never taken there.
func SuitsSlice(cgroup string, uid uint32) bool {
	return uid == 0 || cgroupfs.IsWithin(cgroup, SliceCgroup(uid))
}

func ownerOfSlice(unit string) (uint32, bool) { return uidBetween("user-", unit, ".slice") }

func ownerOfManager(unit string) (uint32, bool) { return uidBetween("user@", unit, ".service") }

func uidBetween(prefix, unit, suffix string) (uint32, bool) {
	rest, begins := strings.CutPrefix(unit, prefix)
	digits, ends := strings.CutSuffix(rest, suffix)
	uid, err := strconv.ParseUint(digits, 10, 32)
	return uint32(uid), begins && ends && err == nil
}
