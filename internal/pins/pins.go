// Package pins loads and reads BPF objects, and keeps them in bpffs, so that they outlive the daemon
// and a new daemon takes over from an old one without a gap.
//
// A directory holds maps/, progs/ and links/, and layout/ with a fingerprint of each map's types.
package pins

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// Options adjusts Load.
type Options struct {
	// Private maps are made anew and never pinned. So are global variables.
	Private []string
	// Together rebuilds every map if one has to be rebuilt.
	Together bool
	// Apart maps are left out of Together: each is rebuilt alone, and only for its own sake.
	Apart []string
	// Dependent maps are rebuilt with the others, and never cause that.
	Dependent []string
	// Cache shares the kernel's BTF between loads.
	Cache *btf.Cache
}

// Set is a loaded collection and its pins. Load it, Attach its programs, then Commit: until then
// the previous daemon's programs stay attached too. It is not safe for concurrent use.
type Set struct {
	*ebpf.Collection
	// Reused names the maps that were taken over with their contents, and Rebuilt those that
	// were pinned with another layout.
	Reused, Rebuilt []string

	dir      string
	suffix   string
	layouts  map[string]string
	attachAs map[string]ebpf.AttachType
	growing  map[string]*growing
	// fresh maps are yet to be pinned.
	fresh     []string
	links     map[string]pinnable
	committed bool
	// tables has one for each program that has spare entries.
	tables map[string]*ebpf.Map
}

// pinnable is a link, or a table.
type pinnable interface {
	Pin(path string) error
	Unpin() error
	Close() error
}

// Load loads the spec against the maps pinned in dir. With dir "" nothing is pinned.
func Load(dir string, spec *ebpf.CollectionSpec, options Options) (*Set, error) {
	s := &Set{dir: dir, suffix: rand.Text(), links: map[string]pinnable{}, tables: map[string]*ebpf.Map{}}
	s.layouts, s.attachAs = map[string]string{}, map[string]ebpf.AttachType{}
	mapsOnly := *spec
	mapsOnly.Maps, mapsOnly.Programs = s.startSmall(spec.Maps), nil
	reusable := map[string]*ebpf.Map{}
	if dir != "" {
		for _, kind := range kinds {
			if err := MakeDir(filepath.Join(dir, kind)); err != nil {
				return nil, err
			}
		}
		opened, err := s.sortMaps(mapsOnly.Maps, options)
		for name, pinned := range opened {
			defer pinned.Close()
			if slices.Contains(s.Reused, name) {
				reusable[name] = pinned
			}
		}
		if err != nil {
			return nil, err
		}
	}
	var err error
	if s.Collection, err = ebpf.NewCollectionWithOptions(&mapsOnly, ebpf.CollectionOptions{MapReplacements: reusable}); err != nil {
		return nil, err
	}
	filled := make(chan error)
	go func() { filled <- s.fillHolders() }()
	if err := errors.Join(s.Add(spec, options.Cache), <-filled); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Add loads more programs, all or none, from a spec with the same maps. Every CPU takes a share,
// since verifying is most of a start.
func (s *Set) Add(spec *ebpf.CollectionSpec, cache *btf.Cache) error {
	cache = cmp.Or(cache, btf.NewCache())
	kernel, err := cache.Kernel()
	if err != nil {
		return fmt.Errorf("read the kernel's BTF: %w", err)
	}
	dropMissingCasts(spec, kernel)
	spec = new(*spec)
	spec.Maps = withoutGrowing(s, spec.Maps)
	// Modules are kept out: the library decodes their types into the kernel's without its lock.
	options := ebpf.CollectionOptions{MapReplacements: withoutGrowing(s, s.Maps), Cache: cache, Programs: ebpf.ProgramOptions{KernelTypes: kernel}}
	shares := splitPrograms(spec, runtime.GOMAXPROCS(0))
	loaded, failures := make([]*ebpf.Collection, len(shares)), make([]error, len(shares))
	var loading sync.WaitGroup
	for i, share := range shares {
		loading.Go(func() {
			loaded[i], failures[i] = ebpf.NewCollectionWithOptions(share, options)
		})
	}
	loading.Wait()
	err = cmp.Or(failures...)
	for i, added := range loaded {
		if added == nil {
			continue
		}
		if err == nil {
			for name, program := range shares[i].Programs {
				s.Programs[name], s.attachAs[name] = added.DetachProgram(name), program.AttachType
			}
		}
		added.Close()
	}
	return err
}

// splitPrograms deals the programs out, largest first, to at most that many specs.
func splitPrograms(spec *ebpf.CollectionSpec, most int) []*ebpf.CollectionSpec {
	size := func(name string) int { return len(spec.Programs[name].Instructions) }
	names := slices.SortedFunc(maps.Keys(spec.Programs), func(a, b string) int { return cmp.Or(size(b)-size(a), cmp.Compare(a, b)) })
	shares := make([]*ebpf.CollectionSpec, min(most, len(names)))
	loads := make([]int, len(shares))
	for i := range shares {
		shares[i] = new(*spec)
		shares[i].Programs = map[string]*ebpf.ProgramSpec{}
	}
	for _, name := range names {
		lightest := slices.Index(loads, slices.Min(loads))
		shares[lightest].Programs[name] = spec.Programs[name]
		loads[lightest] += size(name)
	}
	return shares
}

// sortMaps decides which maps are reused and which are fresh.
func (s *Set) sortMaps(specs map[string]*ebpf.MapSpec, options Options) (map[string]*ebpf.Map, error) {
	opened := map[string]*ebpf.Map{}
	for name, spec := range specs {
		if strings.HasPrefix(name, ".") || strings.HasSuffix(name, holderSuffix) || slices.Contains(options.Private, name) {
			continue
		}
		s.layouts[name] = fingerprint(spec)
		pinned, err := ebpf.LoadPinnedMap(s.path("maps", name), nil)
		if errors.Is(err, fs.ErrNotExist) {
			s.fresh = append(s.fresh, name)
			continue
		}
		if err != nil {
			return opened, fmt.Errorf("open pinned map %s: %w", name, err)
		}
		opened[name] = pinned
		if layout, _ := os.Readlink(s.path("layout", name)); layout == s.layouts[name] && spec.Compatible(pinned) == nil {
			s.Reused = append(s.Reused, name)
		} else {
			s.fresh, s.Rebuilt = append(s.fresh, name), append(s.Rebuilt, name)
		}
	}
	together := func(name string) bool { return options.Together && !slices.Contains(options.Apart, name) }
	if slices.ContainsFunc(s.fresh, func(name string) bool { return together(name) && !slices.Contains(options.Dependent, name) }) {
		for _, name := range s.Reused {
			if together(name) {
				s.fresh, s.Rebuilt = append(s.fresh, name), append(s.Rebuilt, name)
			}
		}
		s.Reused = slices.DeleteFunc(s.Reused, together)
	}
	slices.Sort(s.Rebuilt)
	return opened, nil
}

// Attach attaches a tracing or LSM program of the collection, unless it already is.
func (s *Set) Attach(name string) error {
	program := s.Programs[name]
	if program == nil {
		return fmt.Errorf("program %s is not loaded", name)
	}
	if s.links[name] != nil {
		return nil
	}
	if s.tables[name] != nil {
		return s.attachSpares(name)
	}
	attached, err := attach(program, s.attachAs[name])
	if err != nil {
		return fmt.Errorf("attach %s: %w", name, err)
	}
	return s.keep(name, attached)
}

// keep pins at once, so that a crash before Commit cannot leave a gap.
func (s *Set) keep(name string, attached pinnable) (err error) {
	s.links[name] = attached
	if s.dir == "" {
		return nil
	}
	if err = attached.Pin(s.stagingPath("links", name)); err == nil && s.committed {
		err = s.publish(name)
	}
	if err != nil {
		return errors.Join(fmt.Errorf("pin %s: %w", name, err), s.Detach(name))
	}
	return nil
}

func attach(program *ebpf.Program, as ebpf.AttachType) (link.Link, error) {
	if program.Type() == ebpf.LSM {
		return link.AttachLSM(link.LSMOptions{Program: program})
	}
	return link.AttachTracing(link.TracingOptions{Program: program, AttachType: as})
}

// Detach detaches and unpins a program, if it is attached.
func (s *Set) Detach(name string) (err error) {
	attached := s.links[name]
	if attached == nil {
		return nil
	}
	if table := s.tables[name]; table != nil {
		_ = table.Delete(uint32(0))
	}
	for _, entry := range EntriesOf(name) {
		err = errors.Join(err, s.Detach(entry))
	}
	delete(s.links, name)
	if s.committed {
		_ = os.Remove(s.path("links", name))
		_ = os.Remove(s.path("progs", name))
	}
	return errors.Join(err, attached.Unpin(), attached.Close())
}

// ZeroReplaced zeroes the pinned array that Commit will replace. That is how the previous daemon's
// programs are switched off all at once.
func (s *Set) ZeroReplaced(name string) error {
	if s.committed || !slices.Contains(s.Rebuilt, name) {
		return nil
	}
	// A call that this set's program let pass before it had its rules may be on its way to theirs.
	const awaitGracePeriod = 1 // MEMBARRIER_CMD_GLOBAL, which nohz_full refuses
	_, _, _ = unix.Syscall(unix.SYS_MEMBARRIER, awaitGracePeriod, 0, 0)
	return Zero(s.dir, name)
}

// Commit makes this set the pinned one, which detaches the previous daemon's programs.
func (s *Set) Commit() error {
	if s.dir == "" || s.committed {
		return nil
	}
	s.committed = true
	for _, name := range s.fresh {
		// The fingerprint goes first and comes back last: a map without one is rebuilt.
		_ = os.Remove(s.path("layout", name))
		if err := s.replace("maps", name, s.Map(name).Pin); err != nil {
			return err
		}
		if err := os.Symlink(s.layouts[name], s.path("layout", name)); err != nil {
			return err
		}
	}
	var attached []string
	for name := range s.links {
		attached = append(attached, name)
		if err := s.publish(name); err != nil {
			return err
		}
	}
	pinned := slices.Concat(s.Reused, s.fresh)
	return errors.Join(s.prune("links", attached), s.prune("progs", attached), s.prune("maps", pinned), s.prune("layout", pinned))
}

// Close releases the descriptors. What is pinned goes on working.
func (s *Set) Close() {
	for _, attached := range s.links {
		_ = attached.Close()
	}
	for _, table := range s.tables {
		_ = table.Close()
	}
	for name := range s.growing {
		_ = s.Map(name).Close()
	}
	s.Collection.Close()
}

func (s *Set) publish(name string) error {
	if err := s.replace("links", name, s.links[name].Pin); err != nil {
		return err
	}
	// A clone forgets an earlier pin, which Detach removed.
	program, err := s.Programs[name].Clone()
	if err != nil {
		return err
	}
	defer program.Close()
	return s.replace("progs", name, program.Pin)
}

// replace puts an object under its stable name atomically.
func (s *Set) replace(kind, name string, pin func(path string) error) error {
	staged := s.stagingPath(kind, name)
	err := pin(staged)
	if err == nil {
		err = os.Rename(staged, s.path(kind, name))
	}
	if err != nil {
		return fmt.Errorf("pin %s: %w", name, err)
	}
	return nil
}

func (s *Set) prune(kind string, keep []string) error {
	entries, err := os.ReadDir(filepath.Join(s.dir, kind))
	for _, entry := range entries {
		if !slices.Contains(keep, entry.Name()) {
			err = errors.Join(err, os.Remove(s.path(kind, entry.Name())))
		}
	}
	return err
}

func (s *Set) path(kind, name string) string { return filepath.Join(s.dir, kind, name) }

func (s *Set) stagingPath(kind, name string) string { return s.path(kind, name+"-"+s.suffix) }
