//go:build guest

package loader

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"corral/internal/eventlog"
	"corral/internal/guest"
	"corral/internal/nss"
	"corral/loader/cgroupfs"
	"corral/loader/hierarchy"
	"corral/rules"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

// harness is a classifier without the rest of the daemon.
type harness struct {
	*Classifier
	tree *hierarchy.Manager
	stop func()
}

// beforePrepare lets a test watch or delay the making of destinations.
var beforePrepare atomic.Pointer[func(uid uint32)]

func openHarness(t *testing.T, options Options) harness {
	t.Helper()
	guest.RemoveNewCgroups(t)
	options.Log = slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelError}))
	tree := hierarchy.NewManager(hierarchy.Options{Log: options.Log, StateDir: t.TempDir()})
	if ds := tree.Apply(cgconfig.Parse(nil, new(source.Diagnostics))); ds.Has(source.Error) {
		t.Fatal(ds)
	}
	options.PinDir = filepath.Join("/sys/fs/bpf", t.Name())
	options.Accounts, options.Events = nss.NewCache(), &eventlog.Bus{}
	options.Prepare = func(m *cgroupfs.Mount, controllers []string, pattern, path string, uid uint32) (string, bool, error) {
		if before := beforePrepare.Load(); before != nil {
			(*before)(uid)
		}
		return tree.Prepare(m, controllers, pattern, path, uid)
	}
	c, err := Open(options)
	guest.Must(t, err)
	h := harness{c, tree, sync.OnceFunc(c.Close)}
	t.Cleanup(func() {
		h.stop()
		guest.Must(t, errors.Join(Unload(options.PinDir), os.RemoveAll(options.PinDir)))
	})
	return h
}

type failer interface{ Fatal(args ...any) }

func (h harness) install(t failer, text string) *rules.Bound {
	var ds source.Diagnostics
	bound := rules.Parse([]source.File{{Path: "rules", Text: text}}, &ds).Bind(nss.NewHost(h.options.Accounts), &ds)
	if err := h.Install(bound, h.tree.Mounts(), &ds); err != nil || ds.Has(source.Error) {
		t.Fatal(err, ds)
	}
	return bound
}
