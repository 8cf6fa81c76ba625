//go:build guest

package loader

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"corral/internal/accounts"
	"corral/internal/config"
	"corral/internal/events"
	"corral/internal/guest"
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

func openHarness(t *testing.T, options Options) harness {
	t.Helper()
	guest.RemoveNewCgroups(t)
	options.Log = slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelError}))
	tree := hierarchy.NewManager(hierarchy.Options{Log: options.Log, StateDir: t.TempDir()})
	if ds := tree.Apply(cgconfig.Parse(nil, new(source.Diagnostics))); ds.Has(source.Error) {
		t.Fatal(ds)
	}
	options.PinDir = filepath.Join("/sys/fs/bpf", t.Name())
	options.Prepare, options.Accounts, options.Events = tree.Prepare, accounts.NewCache(), &events.Bus{}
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
	bound := rules.Parse([]source.File{{Path: "rules", Text: text}}, &ds).Bind(config.NewHost(h.options.Accounts), &ds)
	if err := h.Install(bound, h.tree.Mounts(), &ds); err != nil || ds.Has(source.Error) {
		t.Fatal(err, ds)
	}
	return bound
}
