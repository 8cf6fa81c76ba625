package subjects

import (
	"path"
	"regexp"
	"slices"
	"strings"
	"sync"

	"corral/accounting/internal/kernel"
	"corral/bpf/account"
	"corral/loader/cgroupfs"
	"corral/rules/rctl"
)

// hostJail is FreeBSD's name for the whole machine.
const hostJail = "0"

// v1JailControllers are tried in order where v2 is not mounted. systemd and every container
// runtime use pids.
var v1JailControllers = []string{"pids", "cpu", "memory"}

var unitName = regexp.MustCompile(`\.(service|scope|slice|socket|mount|swap)$`)

// Jails names the cgroups of one hierarchy.
type Jails struct {
	Mount *cgroupfs.Mount
	// Controller is "" on v2.
	Controller string
	// sliceOf returns a user's own cgroup, or "". It may be nil.
	sliceOf func(uid uint32) string

	mu    sync.Mutex
	paths map[uint32]string
}

// NewJails chooses the hierarchy. Where none is mounted, Mount is nil.
func NewJails(mounts cgroupfs.Mounts, sliceOf func(uid uint32) string) *Jails {
	if unified := mounts.Unified(); unified != nil {
		return &Jails{Mount: unified, sliceOf: sliceOf}
	}
	for _, controller := range v1JailControllers {
		if found, _ := mounts.For([]string{controller}); len(found) > 0 {
			return &Jails{Mount: found[0], Controller: controller}
		}
	}
	return &Jails{}
}

// List reads the hierarchy, as deep as it has accounts. The result is never changed.
func (j *Jails) List() map[uint32]string {
	paths := map[uint32]string{kernel.RootCgroupID: "/"}
	if j.Mount != nil {
		for id, cgroup := range j.Mount.CgroupsByID() {
			if strings.Count(cgroup, "/") < kernel.MaxDepth {
				paths[uint32(id)] = cgroup
			}
		}
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.paths = paths
	return paths
}

// Name returns a cgroup's path, or "" if it is gone.
func (j *Jails) Name(id uint32) string {
	if id == kernel.RootCgroupID {
		return hostJail
	}
	j.mu.Lock()
	cgroup, known := j.paths[id]
	j.mu.Unlock()
	if !known {
		cgroup = j.List()[id]
	}
	return cgroup
}

// FindJails returns the cgroups that a jail's name means, in order of id. One that lies in another
// match is left out: a container cannot name itself into a second budget.
func FindJails(paths map[uint32]string, name string) []uint32 {
	var ids []uint32
	for id, cgroup := range paths {
		if jailMatches(name, cgroup) && !matchesAbove(name, cgroup) {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids
}

func matchesAbove(name, cgroup string) bool {
	for cgroup != "/" {
		if cgroup = path.Dir(cgroup); jailMatches(name, cgroup) {
			return true
		}
	}
	return false
}

// jailMatches reports whether a name is a cgroup's path, its systemd unit or its container's id.
func jailMatches(name, cgroup string) bool {
	if cgroup == "/" {
		return name == hostJail || name == "/"
	}
	prefix, wildcard := rctl.Subject{Kind: rctl.Jail, Name: name}.Wildcard()
	equal := func(text, want string) bool { return text == want }
	if wildcard {
		name, equal = prefix, strings.HasPrefix
	} else if name != "/" {
		name = strings.TrimSuffix(name, "/")
	}
	if equal(cgroup[1:], strings.TrimPrefix(name, "/")) {
		return true
	}
	if strings.Contains(name, "/") {
		return false
	}
	base := path.Base(cgroup)
	if (equal(base, name) || equal(base, name+".service")) && unitName.MatchString(base) {
		return true
	}
	return cgroupfs.IsContainerNamed(cgroup, name)
}

// Ancestry returns the ids of the cgroups from the root down to that one.
func Ancestry(cgroups map[uint32]string, cgroup string) (ids [kernel.MaxDepth]uint32) {
	line := []string{cgroup}
	for line[0] != "/" {
		line = slices.Insert(line, 0, path.Dir(line[0]))
	}
	for id, other := range cgroups {
		if level := slices.Index(line, other); level >= 0 {
			ids[level] = id
		}
	}
	return ids
}

func (j *Jails) HasPids() bool { return j.Mount != nil && j.Mount.Has("pids") }

// CgroupOf returns the v2 cgroup that a holder has to itself, or "".
func (j *Jails) CgroupOf(holder kernel.SubjectKey) string {
	switch {
	case j.Mount == nil || j.Mount.Version == 1 || holder == kernel.SubjectOf(rctl.Jail, kernel.RootCgroupID):
	case holder.Kind == account.AccountKindJAIL:
		return j.Name(holder.Id)
	case holder.Kind == account.AccountKindUSER && j.sliceOf != nil:
		return j.sliceOf(holder.Id)
	}
	return ""
}
