package systemd

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"strconv"
	"strings"
	"sync"
	"time"

	systemd "github.com/coreos/go-systemd/v22/dbus"
	"github.com/godbus/dbus/v5"
)

const (
	busName                      = "org.freedesktop.systemd1"
	managerPath  dbus.ObjectPath = "/org/freedesktop/systemd1"
	unitPaths                    = string(managerPath) + "/unit/"
	propertiesOf                 = "org.freedesktop.DBus.Properties"
)

// bus is a connection to systemd that outlasts its restarts: a call waits for the next connection.
// go-systemd's client drops signals when it falls behind, and a dropped stop would leave processes.
type bus struct {
	mu   sync.Mutex
	conn *dbus.Conn
	// replaced is closed when conn is, and nil if it never will be.
	replaced chan struct{}
}

// dial uses the private socket where it may, which needs no D-Bus daemon.
func dial(ctx context.Context, options ...dbus.ConnOption) (*dbus.Conn, error) {
	options = append(options, dbus.WithContext(ctx))
	if os.Geteuid() != 0 {
		return dbus.ConnectSystemBus(options...)
	}
	conn, err := dbus.Dial("unix:path=/run/systemd/private", options...)
	if err != nil {
		return nil, err
	}
	if err := conn.Auth([]dbus.Auth{dbus.AuthExternal("0")}); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	// systemd overlooks a message that arrives with the end of the handshake, until another comes.
	for patience := 20 * time.Millisecond; ; patience *= 2 {
		attempt, cancel := context.WithTimeout(ctx, patience)
		err := conn.Object(busName, managerPath).CallWithContext(attempt, "org.freedesktop.DBus.Peer.Ping", 0).Err
		cancel()
		if err == nil {
			return conn, nil
		}
		if !errors.Is(err, context.DeadlineExceeded) || ctx.Err() != nil {
			return nil, errors.Join(err, conn.Close())
		}
	}
}

// follow keeps the bus connected until ctx ends. The private socket gets every signal unasked.
func (b *bus) follow(ctx context.Context, connected func(), heard func(*dbus.Signal)) {
	const redialAfter = 100 * time.Millisecond
	for ctx.Err() == nil {
		conn, err := dial(ctx, dbus.WithSignalHandler(dbus.NewSequentialSignalHandler()))
		if err != nil {
			time.Sleep(redialAfter)
			continue
		}
		signals := make(chan *dbus.Signal)
		conn.Signal(signals)
		b.mu.Lock()
		close(b.replaced)
		b.conn, b.replaced = conn, make(chan struct{})
		b.mu.Unlock()
		connected()
		for conn.Connected() {
			select {
			case signal, open := <-signals:
				if open {
					heard(signal)
				}
			case <-conn.Context().Done():
			}
		}
	}
}

func (b *bus) current() (*dbus.Conn, <-chan struct{}) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.conn, b.replaced
}

func (b *bus) call(ctx context.Context, object dbus.ObjectPath, method string, args ...any) *dbus.Call {
	for {
		conn, replaced := b.current()
		call := &dbus.Call{Err: errors.New("systemd cannot be reached")}
		if conn != nil {
			call = conn.Object(busName, object).CallWithContext(ctx, method, 0, args...)
		}
		if call.Err == nil || replaced == nil || errors.As(call.Err, new(dbus.Error)) {
			return call
		}
		select {
		case <-replaced:
		case <-ctx.Done():
			return &dbus.Call{Err: fmt.Errorf("systemd does not answer: %w", ctx.Err())}
		}
	}
}

func (b *bus) manage(ctx context.Context, method string, args ...any) *dbus.Call {
	return b.call(ctx, managerPath, busName+".Manager."+method, args...)
}

// startTransient does not wait for the job. It leaves that empty if the unit exists: after a restart of systemd
// the request may have been made twice.
func (b *bus) startTransient(ctx context.Context, unit string, job *dbus.ObjectPath, settings ...systemd.Property) error {
	type auxiliary struct {
		Name       string
		Properties []systemd.Property
	}
	err := b.manage(ctx, "StartTransientUnit", unit, "fail", settings, []auxiliary{}).Store(job)
	if refusal, _ := errors.AsType[dbus.Error](err); refusal.Name == busName+".UnitExists" {
		return nil
	}
	return err
}

func isNoSuchUnit(err error) bool {
	refusal, _ := errors.AsType[dbus.Error](err)
	return refusal.Name == busName+".NoSuchUnit"
}

// properties are a unit's, or some that have changed.
type properties map[string]dbus.Variant

// get returns the zero value for a property that is missing.
func get[T any](p properties, name string) T {
	value, _ := p[name].Value().(T)
	return value
}

const everyInterface = ""

func (b *bus) propertiesOf(ctx context.Context, unit, ofInterface string) (all properties, err error) {
	err = b.call(ctx, objectOf(unit), propertiesOf+".GetAll", ofInterface).Store(&all)
	return all, err
}

func (b *bus) property(ctx context.Context, object dbus.ObjectPath, kind, name string) any {
	var value dbus.Variant
	_ = b.call(ctx, object, propertiesOf+".Get", busName+"."+kind, name).Store(&value)
	return value.Value()
}

func objectOf(unit string) dbus.ObjectPath {
	return dbus.ObjectPath(unitPaths + systemd.PathBusEscape(unit))
}

// unitAt undoes the escapes of a unit's object path.
func unitAt(object dbus.ObjectPath) string {
	pieces := strings.Split(path.Base(string(object)), "_")
	for i, piece := range pieces[1:] {
		if char, err := strconv.ParseUint(piece[:min(2, len(piece))], 16, 8); err == nil && len(piece) >= 2 {
			pieces[i+1] = string([]byte{byte(char)}) + piece[2:]
		}
	}
	return strings.Join(pieces, "")
}

// listedUnit is a row of ListUnits.
type listedUnit struct {
	Name, Description, LoadState, ActiveState, SubState, Following string
	Path                                                           dbus.ObjectPath
	JobID                                                          uint32
	JobType                                                        string
	JobPath                                                        dbus.ObjectPath
}
