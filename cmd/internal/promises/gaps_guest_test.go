//go:build guest

package promises

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"corral/internal/guest"
)

// besideAnother returns a worker whose user may have 100 MiB of address space, and has some 65.
func (h *host) besideAnother(t *testing.T) *guest.Worker {
	const amount = 100 * mib
	uid := h.newUID()
	other, w := startWorker(t, uid), startWorker(t, uid)
	limit(t, uid, fmt.Sprint("vmemoryuse:deny=", amount))
	guest.WaitRlimit(t, w.PID, unix.RLIMIT_AS, unix.Rlimit{Cur: amount, Max: amount})
	other.Must(t, "reserve", 1, 60*mib)
	w.Expect(t, "reserve", 45*mib, 0, unix.ENOMEM)
	return w
}

func (h *host) fixedMappingsPassOnce(t *testing.T) {
	w := h.besideAnother(t)
	w.Expect(t, "fixed", 100*mib, 0, unix.ENOMEM)
	// The rlimit has room for two.
	w.Expect(t, "fixed", 45*mib, 1, unix.ENOMEM)
}

func (h *host) mremapMustFit(t *testing.T) {
	w := h.besideAnother(t)
	for _, step := range []string{"data", "reserve"} {
		w.Must(t, step, 1, 4*kib)
		w.Expect(t, "stretch", 45*mib, 0, unix.ENOMEM)
		w.Must(t, "stretch", 1, mib)
	}
}

func (h *host) dupMeetsTheRlimit(t *testing.T) {
	const amount, standard = 10, 3
	uid := h.newUID()
	other, w := startWorker(t, uid), startWorker(t, uid)
	limit(t, uid, fmt.Sprint("openfiles:deny=", amount))
	guest.WaitRlimit(t, w.PID, unix.RLIMIT_NOFILE, unix.Rlimit{Cur: amount, Max: amount})
	other.Must(t, "open", 1, 0)
	w.Expect(t, "dup", 0, amount-standard, unix.EMFILE)
	other.Expect(t, "open", 0, 0, unix.EMFILE)
}

func (h *host) pipedDumpsAreWhole(t *testing.T) {
	const pattern, amount, touched = "/proc/sys/kernel/core_pattern", 64 * kib, mib
	collector := guest.Write(t, filepath.Join(guest.Dir(t), "collector"), `echo $1 $(/usr/bin/wc -c) >$0.got`)
	defer guest.Write(t, pattern, guest.Read(t, pattern))
	guest.Write(t, pattern, "|/bin/sh "+collector+" %c")

	uid := h.newUID()
	w := startWorker(t, uid)
	guest.Must(t, unix.Prlimit(w.PID, unix.RLIMIT_CORE, &unix.Rlimit{Cur: unix.RLIM_INFINITY, Max: unix.RLIM_INFINITY}, nil))
	limit(t, uid, fmt.Sprintf("coredumpsize:deny=%d/process", amount))
	guest.WaitRlimit(t, w.PID, unix.RLIMIT_CORE, unix.Rlimit{Cur: amount, Max: amount})
	w.Must(t, "dump", 1, touched)
	var told, size int
	guest.Eventually(t, func() error {
		got, _ := os.ReadFile(collector + ".got")
		_, err := fmt.Sscanf(string(got), "%d %d\n", &told, &size)
		return err
	})
	if told != amount || size < touched {
		t.Errorf("the collector was told %d, and got %d bytes", told, size)
	}
}
