package loader

import (
	"log/slog"
	"time"

	"github.com/cilium/ebpf/btf"

	"corral/internal/eventlog"
	"corral/internal/nss"
	"corral/loader/cgroupfs"
	"corral/loader/matcher"
	"corral/loader/mover"
	"corral/loader/systemd"
)

// Options configures a Classifier.
type Options struct {
	// PinDir is "" to pin nothing.
	PinDir string
	// OnlyUnder is a v2 cgroup outside which every process is ignored.
	OnlyUnder string
	Leave     matcher.Leave
	Warm      mover.Warm
	DryRun    bool
	// WaitTimeout bounds a wait under the wait option, or for a place in a slice; 0 means DefaultWaitTimeout.
	WaitTimeout time.Duration
	// Root is the cgroup that destinations are beneath.
	Root string
	// Prepare makes a destination ready; see hierarchy.Manager.Prepare.
	Prepare  func(m *cgroupfs.Mount, controllers []string, pattern, path string, uid uint32) (cgroup string, created bool, err error)
	Accounts *nss.Cache
	Events   *eventlog.Bus
	Log      *slog.Logger
	// Units may be nil, to move processes whatever systemd makes of that.
	Units *systemd.Keeper
	// KernelTypes spares Open reading them again. It may be nil.
	KernelTypes *btf.Cache

	// For tests: smaller maps, and a kernel without fentry, with or without the fallback for that.
	mapSizes         map[string]uint32
	withoutFentry    error
	withoutConnector bool
}

// DefaultWaitTimeout is how long an exec waits for its move, unless Options say otherwise.
const DefaultWaitTimeout = 5 * time.Second
