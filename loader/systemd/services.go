package systemd

import (
	"context"
	"maps"
	"os"
	"strings"
	"sync"
)

// services remembers what systemd has said of each running service, so that a move from one does
// not depend on how fast systemd is just then.
type services struct {
	ctx        context.Context
	bus        *bus
	classifier Classifier

	mu     sync.Mutex
	byName map[string]*service
}

type service struct {
	fetch func() (properties, error)
	// run is the one that fetch is about.
	run string
	// last is the latest answer, if any has come, and activeState the latest signal.
	last        properties
	activeState string
	// top is set once an answer rests on these facts.
	top string
	// heldBack means that a process stays until the service is running.
	heldBack bool
}

// keptProperties are all that answers and leftovers need, of several hundred.
var keptProperties = strings.Fields(`Type ActiveState Delegate NotifyAccess ExitType RemainAfterExit MainPID ControlPID
	KillMode KillSignal SendSIGHUP SendSIGKILL FinalKillSignal TimeoutStopUSec
	User After Before DefaultDependencies RestrictFileSystems NFTSet`)

func newServices(ctx context.Context, b *bus) *services {
	return &services{ctx: ctx, bus: b, byName: map[string]*service{}}
}

// RunOf tells one run of a service from the next. Unlike a signal, it changes before the next one's
// first process starts.
func RunOf(unit string) string {
	id, _ := os.Readlink("/run/systemd/units/invocation:" + unit)
	return id
}

// entry needs the lock.
func (s *services) entry(unit string) *service {
	if s.byName[unit] == nil {
		s.byName[unit] = &service{}
		s.renew(unit, s.byName[unit])
	}
	return s.byName[unit]
}

func (s *services) renew(unit string, entry *service) {
	entry.run = RunOf(unit)
	entry.fetch = sync.OnceValues(func() (properties, error) {
		all, err := s.bus.propertiesOf(s.ctx, unit, everyInterface)
		kept := properties{}
		for _, name := range keptProperties {
			kept[name] = all[name]
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		if entry.last = kept; err != nil {
			s.renew(unit, entry)
		}
		return kept, err
	})
}

func (s *services) propertiesOf(_ context.Context, at Place) (properties, error) {
	s.mu.Lock()
	entry := s.entry(at.Unit)
	if entry.run != RunOf(at.Unit) {
		s.renew(at.Unit, entry)
	}
	fetch := entry.fetch
	entry.top = at.Top
	s.mu.Unlock()
	facts, err := fetch()
	s.mu.Lock()
	defer s.mu.Unlock()
	// A change that came meanwhile has the question asked again, so this cannot be too late.
	entry.heldBack = entry.heldBack || isChanging(facts) != ""
	return facts, err
}

// known does not wait, and returns nil for a scope.
func (s *services) known(unit string) properties {
	s.mu.Lock()
	defer s.mu.Unlock()
	if entry := s.byName[unit]; entry != nil {
		return entry.last
	}
	return nil
}

func (s *services) noteState(h *Host, unit string, now state) {
	s.mu.Lock()
	defer s.mu.Unlock()
	entry := s.byName[unit]
	// An instance is often started for one connection, and not worth a question in advance.
	prefetch := now.active == "active" && !strings.Contains(unit, "@")
	if entry == nil && !prefetch || entry != nil && entry.activeState == now.active {
		return
	}
	entry = s.entry(unit)
	entry.activeState = now.active
	if s.invalidate(h, unit, now.active == "active"); now.hasEnded() && entry.top == "" {
		delete(s.byName, unit)
	}
}

// prune is for the services that were asked about, whose next run may have begun when their stop is read.
func (s *services) prune(h *Host) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.byName, func(_ string, entry *service) bool {
		return state{active: entry.activeState}.hasEnded() && !h.unified.Exists(entry.top)
	})
}

func (s *services) refetch(h *Host, unit string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.entry(unit)
	s.invalidate(h, unit, true)
}

// invalidate has what stayed for the start of a running service matched again.
func (s *services) invalidate(h *Host, unit string, running bool) {
	entry := s.byName[unit]
	s.renew(unit, entry)
	if entry.top != "" {
		var pids []int
		if running && entry.heldBack {
			pids, entry.heldBack = h.processesIn(entry.top), false
		}
		s.classifier.Reconsider(unit, pids)
	}
	if fetch := entry.fetch; running {
		go fetch() //nolint:errcheck // Whoever needs the answer gets the error.
	}
}
