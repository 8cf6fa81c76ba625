package cgtools

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"time"

	"corral/cmd/internal/daemon"
	"corral/internal/control"
	"corral/loader/cgroupfs"
	"corral/loader/hierarchy"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

// warningPatience is how long a tool waits for a daemon, only to warn.
const warningPatience = 2 * time.Second

// declared returns what a running daemon keeps in a cgroup, or nil.
func declared(m *cgroupfs.Mount, cgroup string) *hierarchy.Declaration {
	ctx, cancel := context.WithTimeout(context.Background(), warningPatience)
	defer cancel()
	found, _ := daemon.DeclaredRoute.Call(ctx, control.StateDir(), daemon.Cgroup{Hierarchy: m.ID, Path: cgroup})
	return found
}

// warnOfUndoing compares the values that were just written with those that the daemon keeps.
func (h *Host) warnOfUndoing(m *cgroupfs.Mount, cgroup string, written []cgconfig.Setting) {
	if len(written) == 0 {
		return
	}
	kept := declared(m, cgroup)
	if kept == nil {
		return
	}
	for _, w := range kept.Writes {
		i := slices.IndexFunc(written, func(s cgconfig.Setting) bool { return s.Key == w.File })
		if i < 0 || w.File == "cgroup.freeze" || w.File == "freezer.state" {
			continue
		}
		// The daemon may have been quicker than a read.
		for _, asked := range cgconfig.Translate(written[i:i+1], m.Version, new(source.Diagnostics)) {
			if asked.Knob == w.Knob && asked.Value != w.Value {
				h.warnf("the daemon will undo this: it keeps %s of %s at %s, as %s said; change it there and run `corral reload`",
					w.File, cgroup, w.Value, w.From.FileLine())
			}
		}
	}
}

// tellDaemon has a running daemon read its cgconfig.conf again if the file is part of that, since
// it would otherwise put back the values that it read before. It reports whether it is.
func (h *Host) tellDaemon(file source.File) (isOwn bool, err error) {
	if os.Geteuid() != 0 {
		return false, nil
	}
	path, _ := filepath.Abs(file.Path)
	reply, err := daemon.ReloadTreeRoute.Call(context.Background(), control.StateDir(), path)
	if errors.Is(err, control.ErrNoDaemon) {
		return false, nil
	} else if err != nil {
		h.warnf("the daemon may undo this: %v", err)
	}
	// The warnings come again when the tool loads the file.
	return reply.Reloaded, h.report(slices.DeleteFunc(reply.Diagnostics, func(d source.Diagnostic) bool { return d.Severity != source.Error }), statusInvalid)
}
