package systemd

import (
	"cmp"
	"context"
	"log/slog"
	"math"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"corral/loader/cgroupfs"
)

// Home is the cgroup of a unit that a process, or its ancestor, left at that monotonic time.
type Home struct {
	CgroupID, LeftNs uint64
}

// leftovers ends moved processes with their unit, as systemd would have if it could still see them.
type leftovers struct {
	classifier Classifier
	log        *slog.Logger

	mu    sync.Mutex
	units map[string]*takenUnit
}

// takenUnit is a unit that has lost processes. It outlasts a stop, since the next run may lose some
// before the signals of that stop have been read.
type takenUnit struct {
	Place
	cgroupIDs []uint64
	// settings is nil for a scope, which has systemd's defaults.
	settings properties
	// systemd signals these itself, wherever they are.
	mainPID, controlPID int
	// ended means that this stop has been acted on.
	ended bool
}

const defaultStopTimeout = 90 * time.Second

func (l *leftovers) track(at Place, cgroupID uint64, settings properties) {
	if mode := get[string](settings, "KillMode"); mode == "process" || mode == "none" {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	u := l.units[at.Unit]
	if u == nil {
		u = &takenUnit{Place: at}
		u.notePIDs(settings)
		l.units[at.Unit] = u
	}
	if u.settings = settings; !slices.Contains(u.cgroupIDs, cgroupID) {
		u.cgroupIDs = append(u.cgroupIDs, cgroupID)
	}
}

// adopt finds the units that an earlier daemon took processes from.
func (l *leftovers) adopt(ctx context.Context, h *Host) {
	for id := range l.homes() {
		cgroup, err := h.unified.CgroupByID(id)
		at := Locate(cgroup)
		if _, isManager := ownerOfManager(at.Unit); err != nil || at.Unit == "" || isManager {
			continue
		}
		var settings properties
		if isService(at.Unit) {
			settings, err = h.propertiesOf(ctx, at)
		}
		if err == nil {
			l.track(at, id, settings)
		}
	}
}

func (l *leftovers) homes() map[uint64]bool {
	ids := map[uint64]bool{}
	for _, home := range l.classifier.Moved() {
		ids[home.CgroupID] = true
	}
	return ids
}

// prune forgets the cgroups that are gone and have no process left elsewhere.
func (l *leftovers) prune(h *Host) {
	l.mu.Lock()
	defer l.mu.Unlock()
	homes := sync.OnceValue(l.homes)
	for name, u := range l.units {
		current, _ := h.unified.CgroupID(u.Cgroup)
		u.cgroupIDs = slices.DeleteFunc(slices.Clone(u.cgroupIDs), func(id uint64) bool { return id != current && !homes()[id] })
		if len(u.cgroupIDs) == 0 {
			delete(l.units, name)
		}
	}
}

func (l *leftovers) notePIDs(unit string, changed properties) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if u := l.units[unit]; u != nil {
		u.notePIDs(changed)
	}
}

func (u *takenUnit) notePIDs(service properties) {
	u.mainPID, u.controlPID = int(get[uint32](service, "MainPID")), int(get[uint32](service, "ControlPID"))
}

func (l *leftovers) noteState(h *Host, unit string, now state) {
	l.mu.Lock()
	u := l.units[unit]
	mixed := u != nil && get[string](u.settings, "KillMode") == "mixed"
	// In these states systemd is yet to signal the whole cgroup.
	early := now.sub == "stop" || now.sub == "stop-watchdog" || mixed && now.sub == "stop-sigterm"
	stopping := now.active == "deactivating" || now.hasEnded()
	if known := u; known != nil {
		u, known.ended = new(*known), stopping && !early
	}
	l.mu.Unlock()

	switch {
	case u == nil || !stopping || u.ended:
	case early:
		l.each(h, u, now, false, func(process *os.Process) { _ = h.unified.Move(u.Cgroup, process.Pid) })
	case u.settings == nil && now.hasEnded():
		// Nobody stopped the scope: it ran empty, perhaps because its processes were moved.
	case mixed:
		l.kill(h, u, now)
	default:
		l.terminate(h, u, now)
	}
}

func (l *leftovers) terminate(h *Host, u *takenUnit, now state) {
	signals := []syscall.Signal{cmp.Or(syscall.Signal(get[int32](u.settings, "KillSignal")), syscall.SIGTERM), syscall.SIGCONT}
	if get[bool](u.settings, "SendSIGHUP") || isSession(u.Unit) {
		signals = append(signals, syscall.SIGHUP)
	}
	var signalled []int
	l.each(h, u, now, false, func(process *os.Process) {
		if signalled = append(signalled, process.Pid); process.Pid != u.mainPID && process.Pid != u.controlPID {
			for _, signal := range signals {
				_ = process.Signal(signal)
			}
		}
	})
	if len(signalled) == 0 {
		return
	}
	l.log.Debug("ending moved processes with their unit", "unit", u.Unit, "pids", signalled)
	// Back in the unit, they make systemd wait for them, unless it has finished already.
	l.each(h, u, now, false, func(process *os.Process) { _ = h.unified.Move(u.Cgroup, process.Pid) })
	if micros := get[uint64](u.settings, "TimeoutStopUSec"); micros < math.MaxInt64/1000 {
		time.AfterFunc(cmp.Or(time.Duration(micros)*time.Microsecond, defaultStopTimeout), func() { l.kill(h, u, now) })
	}
}

func (l *leftovers) kill(h *Host, u *takenUnit, now state) {
	if u.settings != nil && !get[bool](u.settings, "SendSIGKILL") {
		return
	}
	signal := cmp.Or(syscall.Signal(get[int32](u.settings, "FinalKillSignal")), syscall.SIGKILL)
	// Again and again, since one may fork meanwhile.
	for done, before := map[int]bool{}, -1; len(done) > before; {
		before = len(done)
		l.each(h, u, now, true, func(process *os.Process) {
			if !done[process.Pid] {
				done[process.Pid] = true
				_ = process.Signal(signal)
			}
		})
	}
}

// each visits what had left the unit when it came to that state, and so is not of its next run. It
// passes over processes that have joined another unit, and unless asked, those that are back.
func (l *leftovers) each(h *Host, u *takenUnit, now state, backToo bool, visit func(*os.Process)) {
	for pid, home := range l.classifier.Moved() {
		if !slices.Contains(u.cgroupIDs, home.CgroupID) || home.LeftNs > now.sinceNs {
			continue
		}
		// FindProcess takes a pidfd; asking again proves that it is that process's.
		process, err := os.FindProcess(pid)
		if err != nil {
			continue
		}
		cgroups, err := cgroupfs.CgroupsOf(pid)
		at := Locate(cgroups[0])
		if still, _ := l.classifier.HomeOf(pid); err == nil && still == home && (!h.InUnit(at) || backToo && at.Unit == u.Unit) {
			visit(process)
		}
		_ = process.Release()
	}
}
