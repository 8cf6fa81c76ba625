package systemd

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path"
	"strings"
	"sync"
	"syscall"
	"time"

	systemd "github.com/coreos/go-systemd/v22/dbus"
	"github.com/godbus/dbus/v5"

	"corral/internal/nss"
	"corral/loader/cgroupfs"
)

const (
	// placeholderStays keeps a new scope a little longer, for a process that follows a brief one.
	placeholderStays = time.Second
	// maxStarting bounds the placeholders of a scan that finds many users at once.
	maxStarting = 16
	// logind asks for all the stops of terminate-user within this time, even of a busy systemd. After a
	// last session it waits ten seconds by default.
	terminationTakes = 8 * time.Second
	lingerDir        = "/var/lib/systemd/linger"
)

// scopes holds users' processes from elsewhere in their slice. Each ends when it is empty.
type scopes struct {
	bus        *bus
	classifier Classifier
	starting   chan struct{}

	mu sync.Mutex
	// sessions has the owner of each running one, and stopAsked when a user's was last told to stop.
	sessions  map[string]uint32
	stopAsked map[uint32]time.Time
}

func newScopes(b *bus, classifier Classifier) *scopes {
	return &scopes{
		bus: b, classifier: classifier, starting: make(chan struct{}, maxStarting),
		sessions: map[string]uint32{}, stopAsked: map[uint32]time.Time{},
	}
}

func scopesOf(unified *cgroupfs.Mount, uid uint32) (cgroups []string) {
	for _, child := range unified.Children(SliceCgroup(uid)) {
		if events, _ := unified.Read(child, "cgroup.events"); isOwnScope(path.Base(child)) && strings.Contains(events, "populated 1") {
			cgroups = append(cgroups, child)
		}
	}
	return cgroups
}

// open keeps a scope that it starts until ctx ends: systemd removes one that is empty.
func (s *scopes) open(ctx context.Context, unified *cgroupfs.Mount, uid uint32) (string, error) {
	if running := scopesOf(unified, uid); len(running) > 0 {
		return running[0], nil
	}
	s.starting <- struct{}{}
	defer func() { <-s.starting }()

	// A scope must start with a process. The user's own could end, and its pid be reused, while systemd is busy.
	placeholder := exec.Command("cat")
	placeholder.Env, placeholder.Dir, placeholder.SysProcAttr = []string{}, "/", &syscall.SysProcAttr{Setsid: true}
	input, err := placeholder.StdinPipe()
	if err == nil {
		err = placeholder.Start()
	}
	if err != nil {
		return "", fmt.Errorf("start a scope's first process: %w", err)
	}
	context.AfterFunc(ctx, func() {
		time.Sleep(placeholderStays)
		_ = input.Close()
		_ = placeholder.Wait()
	})
	// The name of the last one may still be taken.
	name := fmt.Sprintf("corral-user-%d-%08x.scope", uid, rand.Uint32())
	if err = s.classifier.Exempt(placeholder.Process.Pid); err == nil {
		err = s.start(ctx, name, uid, placeholder.Process.Pid)
	}
	if err != nil {
		return "", fmt.Errorf("start a scope in %s: %w", sliceOf(uid), err)
	}
	return path.Join(SliceCgroup(uid), name), nil
}

func (s *scopes) start(ctx context.Context, name string, uid uint32, pid int) error {
	type auxiliary struct {
		Name       string
		Properties []systemd.Property
	}
	var job dbus.ObjectPath
	err := s.bus.manage(ctx, "StartTransientUnit", name, "fail", []systemd.Property{
		systemd.PropDescription(fmt.Sprintf("Processes of UID %d from outside its sessions", uid)),
		systemd.PropSlice(sliceOf(uid)),
		systemd.PropPids(uint32(pid)),
		// Delegated, so that Corral may add processes, and one out-of-memory kill does not stop the rest.
		{Name: "DelegateControllers", Value: dbus.MakeVariant([]string{})},
		{Name: "TasksMax", Value: dbus.MakeVariant(uint64(infinity))},
		{Name: "SendSIGHUP", Value: dbus.MakeVariant(true)},
		{Name: "CollectMode", Value: dbus.MakeVariant("inactive-or-failed")},
	}, []auxiliary{}).Store(&job)
	// After a restart of systemd the request may have been made twice.
	if refusal, _ := errors.AsType[dbus.Error](err); err != nil && refusal.Name != busName+".UnitExists" {
		return err
	}
	for pause := time.Millisecond; ; pause = min(2*pause, time.Second) {
		waits := job != "" && s.bus.property(ctx, job, "Job", "State") != nil
		if cgroups, err := cgroupfs.CgroupsOf(pid); err != nil || path.Base(cgroups[0]) == name {
			return err
		}
		if !waits && pause == time.Second {
			return errors.New("systemd's job failed")
		}
		time.Sleep(pause)
	}
}

func (s *scopes) noteSession(ctx context.Context, unit string, now state) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, known := s.sessions[unit]; now.hasEnded() {
		delete(s.sessions, unit)
	} else if !known && now.active == "active" {
		const unknown = ^uint32(0)
		s.sessions[unit] = unknown
		go func() {
			slice, _ := s.bus.property(ctx, objectOf(unit), "Scope", "Slice").(string)
			s.mu.Lock()
			defer s.mu.Unlock()
			if uid, isUsers := ownerOfSlice(slice); isUsers && s.sessions[unit] == unknown {
				s.sessions[unit] = uid
			}
		}()
	}
}

// noteJob makes `loginctl terminate-user` reach the scopes. logind announces no such thing, and stops
// only the sessions and the user's manager. A logout stops no session, and no manager that lingers.
func (s *scopes) noteJob(ctx context.Context, unified *cgroupfs.Mount, unit string, job dbus.ObjectPath, names *nss.Cache) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if uid, isRunning := s.sessions[unit]; isRunning {
		s.stopAsked[uid] = time.Now()
	}
	uid, isManager := ownerOfManager(unit)
	if !isManager {
		return
	}
	withSessions := time.Since(s.stopAsked[uid]) < terminationTakes
	delete(s.stopAsked, uid)
	go func() {
		running := scopesOf(unified, uid)
		if len(running) == 0 || !withSessions && !lingers(ctx, names, uid) || !s.stops(ctx, job, unit) {
			return
		}
		for _, cgroup := range running {
			s.bus.manage(ctx, "StopUnit", path.Base(cgroup), "replace")
		}
	}()
}

func lingers(ctx context.Context, names *nss.Cache, uid uint32) bool {
	name, err := names.UserName(ctx, uid)
	if err == nil {
		_, err = os.Stat(path.Join(lingerDir, name))
	}
	return err == nil
}

// stops goes by the outcome if the job is over already.
func (s *scopes) stops(ctx context.Context, job dbus.ObjectPath, unit string) bool {
	if kind := s.bus.property(ctx, job, "Job", "JobType"); kind != nil {
		return kind == "stop"
	}
	active, _ := s.bus.property(ctx, objectOf(unit), "Unit", "ActiveState").(string)
	return state{active: active}.hasEnded()
}
