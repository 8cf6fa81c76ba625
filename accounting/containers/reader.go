package containers

import (
	"maps"
	"path"
	"reflect"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"corral/loader/cgroupfs"
)

// remembered is how long an event can still name a container whose cgroup has gone.
const remembered = time.Minute

// Reader reads the runtimes' own files. Their commands and APIs would wait for a start that is waiting for Corral, and
// are away while they restart. It is safe for concurrent use.
type Reader struct {
	mount *cgroupfs.Mount
	pods  PodFiles

	mu    sync.Mutex
	known map[string]entry
	// stores are the directories in which a runtime has one for each id.
	stores []string
}

type entry struct {
	*Container
	read fileVersion
	seen time.Time
}

// fileVersion has an inode too, since a file can be replaced twice within a tick of the clock.
type fileVersion struct {
	inode   uint64
	changed unix.Timespec
}

// NewReader is for the cgroups of one hierarchy.
func NewReader(mount *cgroupfs.Mount, pods PodFiles) *Reader {
	return &Reader{mount: mount, pods: pods, known: map[string]entry{}, stores: []string{"/var/lib/docker/containers", "/var/lib/containers/storage/overlay-containers"}}
}

// All returns the containers and pods among the cgroups, by path.
func (r *Reader) All(cgroups map[uint32]string) map[string]*Container {
	r.mu.Lock()
	defer r.mu.Unlock()
	now, present := time.Now(), []string{}
	for _, cgroup := range cgroups {
		if e := r.known[cgroup]; e.Container != nil && e.Name+e.dir != "" || r.locate(cgroup) {
			e = r.known[cgroup]
			r.known[cgroup], present = entry{e.Container, e.read, now}, append(present, cgroup)
		}
	}
	r.forgetGone()
	r.describe(slices.DeleteFunc(slices.Clone(present), func(cgroup string) bool { return r.known[cgroup].read != fileVersion{} }))
	all := make(map[string]*Container, len(present))
	for _, cgroup := range present {
		all[cgroup] = r.known[cgroup].Container
	}
	return all
}

// Of returns what a cgroup is, or lately was, or nil.
func (r *Reader) Of(cgroup string) *Container {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.known[cgroup].Container == nil && r.locate(cgroup) {
		r.forgetGone()
		r.describe([]string{cgroup})
	}
	e := r.known[cgroup]
	if e.Container != nil {
		e.seen = time.Now()
		r.known[cgroup] = e
	}
	return e.Container
}

// Refresh reports whether a container has been renamed, or is described at last.
func (r *Reader) Refresh() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.describe(slices.Collect(maps.Keys(r.known)))
}

func (r *Reader) forgetGone() {
	maps.DeleteFunc(r.known, func(cgroup string, e entry) bool { return time.Since(e.seen) > remembered && !r.mount.Exists(cgroup) })
}

func (r *Reader) locate(cgroup string) bool {
	id, pod := cgroupfs.ContainerID(cgroup), cgroupfs.PodUID(cgroup)
	if id == "" && pod == "" || !r.isRoots(cgroup) {
		return false
	}
	c := &Container{ID: id}
	switch around := cgroupfs.PodUID(path.Dir(cgroup)); {
	case pod != "":
		if c.file = r.pods.of(pod); !exists(c.file) {
			c.Name = podName(pod)
		}
	case around != "":
		// Kubernetes starts no container twice.
		c.dir, c.file = r.mount.Path(cgroup), r.pods.of(around)
	default:
		c.dir, c.file = r.findRecords(cgroup, id)
	}
	r.known[cgroup] = entry{Container: c, seen: time.Now()}
	return true
}

// IsNodeUnit reports whether a cgroup is the kubelet's or the runtime's.
func (r *Reader) IsNodeUnit(cgroup string) bool {
	return cgroupfs.IsNodeUnit(cgroup) && r.isRoots(cgroup) && !cgroupfs.InContainer(cgroup)
}

// isRoots reports whether only root can have chosen a cgroup's name.
func (r *Reader) isRoots(cgroup string) bool {
	return r.mount != nil && !slices.ContainsFunc(cgroupfs.AncestorsOf(cgroup), func(above string) bool {
		stat, err := r.mount.Stat(above, "")
		return err != nil || stat.Uid != 0 || stat.Mode&0o022 != 0
	})
}

// describe reads each of their files that has changed, once, and reports whether it had news.
func (r *Reader) describe(cgroups []string) (isNews bool) {
	byFile := map[string][]string{}
	for _, cgroup := range cgroups {
		byFile[r.known[cgroup].file] = append(byFile[r.known[cgroup].file], cgroup)
	}
	for file, cgroups := range byFile {
		var stat unix.Stat_t
		if unix.Stat(file, &stat) != nil {
			continue
		}
		var ids []string
		version := fileVersion{stat.Ino, stat.Mtim}
		for _, cgroup := range cgroups {
			if e := r.known[cgroup]; e.read != version {
				ids = append(ids, e.ID)
			}
		}
		records := readRecords(file, ids)
		for _, cgroup := range cgroups {
			e := r.known[cgroup]
			if c, found := records[e.ID]; found {
				c.dir, c.file = e.dir, e.file
				r.known[cgroup], isNews = entry{&c, version, e.seen}, isNews || !reflect.DeepEqual(&c, e.Container)
			}
		}
	}
	return isNews
}
