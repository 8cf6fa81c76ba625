package systemd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	systemd "github.com/coreos/go-systemd/v22/dbus"
	"github.com/godbus/dbus/v5"

	"corral/loader/cgroupfs"
)

const (
	// placeholderStays keeps a new scope a little longer, for a process that follows a brief one.
	placeholderStays = time.Second
	// maxStarting bounds the placeholders of a scan that finds many users at once.
	maxStarting = 16
	// maxStem leaves room in a name of 255 bytes.
	maxStem = 128
)

// scopes holds users' processes from elsewhere in their slice, in one scope for each run of each unit that
// they came from. Each ends when it is empty.
type scopes struct {
	bus        *bus
	classifier Classifier
	starting   chan struct{}
}

func newScopes(b *bus, classifier Classifier) *scopes {
	return &scopes{bus: b, classifier: classifier, starting: make(chan struct{}, maxStarting)}
}

// origin is a cgroup of a unit that processes are taken from. The zero value is no unit.
type origin struct {
	Place
	id uint64
}

// A name ends in the origin's id and four random digits, since the last one's may still be taken.
var scopeName = regexp.MustCompile(`^corral-user-\d+-.+-([0-9a-f]+)[0-9a-f]{4}\.scope$`)

func originOfScope(unit string) (id uint64) {
	if parts := scopeName.FindStringSubmatch(unit); parts != nil {
		id, _ = strconv.ParseUint(parts[1], 16, 64)
	}
	return id
}

func (o origin) newScopeName(uid uint32) string {
	stem := strings.ReplaceAll(cmp.Or(strings.TrimSuffix(o.Unit, path.Ext(o.Unit)), "other"), "@", "-")
	return fmt.Sprintf("corral-user-%d-%.*s-%x%04x.scope", uid, maxStem, stem, o.id, uint16(rand.Uint32()))
}

func scopesOf(unified *cgroupfs.Mount, uid uint32, from origin) []string {
	return slices.DeleteFunc(unified.Children(SliceCgroup(uid)), func(child string) bool {
		return !isOwnScope(path.Base(child)) || originOfScope(path.Base(child)) != from.id || unified.IsEmpty(child)
	})
}

// ties make a scope stop when its processes would have ended in that unit. service is nil for any other kind.
func ties(from origin, service properties) []systemd.Property {
	tie := func(name string, value any) systemd.Property {
		return systemd.Property{Name: name, Value: dbus.MakeVariant(value)}
	}
	if from.Unit == "" {
		return []systemd.Property{tie("SendSIGHUP", true)}
	}
	unit := []string{from.Unit}
	if service == nil {
		// A scope also ends by running empty, perhaps because its processes were moved. That must end nothing.
		return []systemd.Property{tie("SendSIGHUP", isSession(from.Unit)), tie("PartOf", unit)}
	}
	// The main process gets to end its workers, and what the service needs outlasts them.
	all := []systemd.Property{tie("Before", unit), tie("After", get[[]string](service, "After"))}
	for _, name := range []string{"KillSignal", "SendSIGHUP", "SendSIGKILL", "FinalKillSignal", "TimeoutStopUSec"} {
		all = append(all, tie(name, service[name].Value()))
	}
	switch get[string](service, "KillMode") {
	case "process", "none":
		return all
	case "mixed":
		all = append(all, tie("KillSignal", service["FinalKillSignal"].Value()))
	}
	// BindsTo= would also start a service that has just stopped.
	return append(all, tie("StopPropagatedFrom", unit))
}

// open keeps a scope that it starts until ctx ends: systemd removes one that is empty.
func (s *scopes) open(ctx context.Context, unified *cgroupfs.Mount, uid uint32, from origin, settings func() []systemd.Property) (string, error) {
	if running := scopesOf(unified, uid, from); len(running) > 0 {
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
	name := from.newScopeName(uid)
	if err = s.classifier.Exempt(placeholder.Process.Pid); err == nil {
		description := systemd.PropDescription(fmt.Sprintf("Processes of UID %d from %s", uid, cmp.Or(from.Unit, "outside any unit")))
		err = s.start(ctx, name, uid, placeholder.Process.Pid, append(settings(), description))
	}
	if err != nil {
		return "", fmt.Errorf("start a scope in %s: %w", sliceOf(uid), err)
	}
	return path.Join(SliceCgroup(uid), name), nil
}

func (s *scopes) start(ctx context.Context, name string, uid uint32, pid int, settings []systemd.Property) error {
	var job dbus.ObjectPath
	err := s.bus.startTransient(ctx, name, &job, append([]systemd.Property{
		systemd.PropSlice(sliceOf(uid)),
		systemd.PropPids(uint32(pid)),
		// Delegated, so that Corral may add processes, and one out-of-memory kill does not stop the rest.
		{Name: "DelegateControllers", Value: dbus.MakeVariant([]string{})},
		{Name: "TasksMax", Value: dbus.MakeVariant(uint64(infinity))},
		{Name: "CollectMode", Value: dbus.MakeVariant("inactive-or-failed")},
	}, settings...)...)
	if err != nil {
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
