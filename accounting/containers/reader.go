package containers

import (
	"maps"
	"os"
	"path"
	"reflect"
	"slices"
	"sync"
	"time"

	"corral/loader/cgroupfs"
)

// remembered is how long an event can still name a container whose cgroup has gone.
const remembered = time.Minute

// Reader reads the runtimes' own files. Their commands and APIs would wait for a start that is waiting for Corral, and
// are away while they restart. It is safe for concurrent use.
type Reader struct {
	mount *cgroupfs.Mount

	mu    sync.Mutex
	known map[string]entry
	// stores are the directories in which a runtime has one for each id.
	stores []string
}

type entry struct {
	*Container
	// changed is the time of the file that was read.
	changed, seen time.Time
}

// NewReader is for the cgroups of one hierarchy.
func NewReader(mount *cgroupfs.Mount) *Reader {
	return &Reader{mount: mount, known: map[string]entry{}, stores: []string{"/var/lib/docker/containers", "/var/lib/containers/storage/overlay-containers"}}
}

// All returns the containers and pods among the cgroups, by path.
func (r *Reader) All(cgroups map[uint32]string) map[string]*Container {
	r.mu.Lock()
	defer r.mu.Unlock()
	now, present := time.Now(), []string{}
	for _, cgroup := range cgroups {
		if e := r.known[cgroup]; e.Container != nil && e.Name+e.dir != "" || r.locate(cgroup) {
			e = r.known[cgroup]
			r.known[cgroup], present = entry{e.Container, e.changed, now}, append(present, cgroup)
		}
	}
	r.forgetGone()
	r.describe(slices.DeleteFunc(slices.Clone(present), func(cgroup string) bool { return r.known[cgroup].Name != "" }))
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
	id, pod := cgroupfs.ContainerID(cgroup), podUID(cgroup)
	if id == "" && pod == "" || !r.isRoots(cgroup) {
		return false
	}
	c := &Container{ID: id}
	switch {
	case pod != "":
		c.Name = podName(pod)
	case podUID(path.Dir(cgroup)) != "":
		// Kubernetes starts no container twice.
		c.dir = r.mount.Path(cgroup)
	default:
		c.dir, c.file = r.findRecords(cgroup, id)
	}
	r.known[cgroup] = entry{Container: c, seen: time.Now()}
	return true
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
		stat, err := os.Stat(file)
		if err != nil {
			continue
		}
		var ids []string
		for _, cgroup := range cgroups {
			if e := r.known[cgroup]; !e.changed.Equal(stat.ModTime()) {
				ids = append(ids, e.ID)
			}
		}
		records := readRecords(file, ids)
		for _, cgroup := range cgroups {
			e := r.known[cgroup]
			if c, found := records[e.ID]; found {
				c.dir, c.file = e.dir, e.file
				r.known[cgroup], isNews = entry{&c, stat.ModTime(), e.seen}, isNews || !reflect.DeepEqual(&c, e.Container)
			}
		}
	}
	return isNews
}
