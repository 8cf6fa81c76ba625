package hierarchy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	systemd "github.com/coreos/go-systemd/v22/dbus"
	"github.com/coreos/go-systemd/v22/util"
	"github.com/godbus/dbus/v5"
	"github.com/google/renameio/v2"
	"golang.org/x/sys/unix"

	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
)

// defaultScopeFile is where libcgroup keeps it, so that programs linked with it agree.
const defaultScopeFile = "/run/libcgroup/systemd"

const systemdTimeout = 30 * time.Second

// startScopes starts the configuration's scopes that are not running, and records the default one.
func startScopes(tx *transaction) {
	for _, scope := range tx.layout.config.Scopes {
		if controller := cmp.Or(controllerIn(scope.Name), controllerIn(scope.Slice)); controller != "" {
			// It begins in libcgroup's words.
			tx.diagnostics.Errorf(scope.Position, "Invalid scope name, using controller name %s: systemd would give %s/%s another cgroup", controller, scope.Slice, scope.Name)
		} else if !util.IsRunningSystemd() {
			tx.diagnostics.Warnf(scope.Position, "systemd is not running, so %s is a plain cgroup and not a unit", scope.Cgroup())
		} else if err := startScope(tx, scope); err != nil {
			tx.diagnostics.Errorf(scope.Position, "start %s: %v", scope.Name, err)
		}
	}
	if scope := tx.layout.config.DefaultScope(); scope != nil && !tx.failed() && DefaultScope() != scope.Cgroup() {
		if err := setDefaultScope(tx, scope); err != nil {
			tx.diagnostics.Errorf(scope.Position, "make %s the default: %v", scope.Name, err)
		}
	}
}

// controllerIn returns the one whose control file a unit's name could be taken for, or "".
func controllerIn(unit string) string {
	name := strings.TrimSuffix(unit, filepath.Ext(unit))
	if slices.Contains([]string{"blkio", "cgroup", "cpu", "cpuacct", "cpuset", "devices", "io", "memory", "pids"}, name) {
		return name
	}
	return ""
}

// DefaultScope returns the cgroup that the tools put before a relative path, or "".
func DefaultScope() string {
	text, _ := cgroupfs.ReadFile(defaultScopeFile)
	slice, name, found := strings.Cut(strings.TrimSpace(text), "/")
	if !found {
		return ""
	}
	return (&cgconfig.Scope{Slice: slice, Name: name}).Cgroup()
}

func setDefaultScope(tx *transaction, scope *cgconfig.Scope) error {
	old, _ := os.ReadFile(defaultScopeFile)
	return tx.do("make "+scope.Name+" the default scope", func() error {
		if err := os.MkdirAll(filepath.Dir(defaultScopeFile), 0o755); err != nil {
			return err
		}
		return renameio.WriteFile(defaultScopeFile, []byte(scope.Slice+"/"+scope.Name), 0o644)
	}, func() error { return renameio.WriteFile(defaultScopeFile, old, 0o644) })
}

func startScope(tx *transaction, scope *cgconfig.Scope) error {
	if found, _ := tx.mounts.For([]string{"name=systemd", "cgroup"}); len(found) > 0 && found[0].Exists(scope.Cgroup()) {
		return nil
	}
	var idle *exec.Cmd
	stopIdle := func() error {
		if idle == nil {
			return nil
		}
		return idle.Process.Kill()
	}
	return tx.do(fmt.Sprintf("start %s in %s", scope.Name, scope.Slice), func() error {
		if scope.PID != 0 {
			return startUnit(scope, scope.PID)
		}
		idle = exec.Command("sleep", "infinity")
		idle.Env, idle.Dir, idle.SysProcAttr = []string{cgroupfs.IdleMark}, "/", &syscall.SysProcAttr{Setsid: true}
		if err := idle.Start(); err != nil {
			return err
		}
		go idle.Wait() //nolint:errcheck // It only reaps.
		err := startUnit(scope, idle.Process.Pid)
		if err != nil {
			_ = stopIdle()
		}
		return err
	}, stopIdle)
}

func startUnit(scope *cgconfig.Scope, pid int) error {
	ctx, cancel := context.WithTimeout(context.Background(), systemdTimeout)
	defer cancel()
	conn, err := systemd.NewSystemdConnectionContext(ctx)
	if err != nil {
		return fmt.Errorf("connect to systemd: %w", err)
	}
	defer conn.Close()
	done := make(chan string, 1)
	_, err = conn.StartTransientUnitContext(ctx, scope.Name, "fail", []systemd.Property{
		systemd.PropDescription("Delegated cgroups of cgconfig.conf"),
		systemd.PropSlice(scope.Slice),
		systemd.PropPids(uint32(pid)),
		{Name: "Delegate", Value: dbus.MakeVariant(true)},
		// A failed scope would otherwise keep its name taken.
		{Name: "CollectMode", Value: dbus.MakeVariant("inactive-or-failed")},
	}, done)
	if err != nil {
		return err
	}
	select {
	case result := <-done:
		if result != "done" {
			return fmt.Errorf("systemd's job ended as %q", result)
		}
		return nil
	case <-ctx.Done():
		return errors.New("systemd did not answer")
	}
}

// releaseScopes lets the scope end once its last real process has.
func releaseScopes(tx *transaction, scope *cgconfig.Scope) {
	if DefaultScope() == scope.Cgroup() {
		_ = tx.do("forget the default scope", func() error { return os.Remove(defaultScopeFile) }, nil)
	}
	found, _ := tx.mounts.For([]string{"name=systemd", "cgroup"})
	if len(found) == 0 {
		return
	}
	for _, pid := range found[0].IdleProcesses(scope.Cgroup()) {
		_ = tx.do("end the idle process of "+scope.Name, func() error { return unix.Kill(pid, unix.SIGTERM) }, nil)
	}
}
