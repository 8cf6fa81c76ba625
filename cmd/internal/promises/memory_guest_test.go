//go:build guest

package promises

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"corral/internal/guest"
)

func memoryUse(t *testing.T, uid uint32) int64 {
	t.Helper()
	_, rest, _ := strings.Cut(guest.MustRun(t, "rctl", "-u", fmt.Sprint("user:", uid)), "\nmemoryuse=")
	use, err := strconv.ParseInt(strings.Fields(rest)[0], 10, 64)
	guest.Must(t, err)
	return use
}

// limitBelowUse sets the amount that a use passes by one part in so many.
func limitBelowUse(t *testing.T, uid uint32, use, parts int64) (amount int64) {
	t.Helper()
	amount = use * parts / (parts + 1)
	limit(t, uid, fmt.Sprint("memoryuse:deny=", amount))
	return amount
}

// startLarge returns a worker that has touched so much, and can grow by "fill" unrefused.
func startLarge(t *testing.T, uid uint32, size int64) *guest.Worker {
	t.Helper()
	w := startWorker(t, uid)
	w.Must(t, "touch", 1, size)
	w.Must(t, "data", 1, 4*mib)
	return w
}

func (h *host) pagedOutToNineTenths(t *testing.T) {
	guest.MustRun(t, "sh", "-ec", "mkswap -q $0 65536; swapon $0", disk)
	// After the worker has ended, so that nothing is read back.
	t.Cleanup(func() { guest.MustRun(t, "swapoff", disk) })
	const step = 4 * mib
	uid := h.newUID()
	w := startLarge(t, uid, 60*mib)
	amount := limitBelowUse(t, uid, memoryUse(t, uid), 100)
	w.Must(t, "fill", 1, 256*kib)
	guest.Eventually(t, func() error {
		if use := memoryUse(t, uid); use > amount*9/10+256*kib || use < amount*9/10-step-mib {
			return fmt.Errorf("%d bytes of %d are in use", use, amount)
		}
		return nil
	})
}

func (h *host) refusedFromASixteenth(t *testing.T) {
	uid := h.newUID()
	w := startLarge(t, uid, 32*mib)
	use := memoryUse(t, uid)
	limitBelowUse(t, uid, use, 20)
	w.Must(t, "data", 3, 4*kib)
	limitBelowUse(t, uid, use, 13)
	guest.Eventually(t, func() error {
		if _, refusal := w.Do(t, "data", 1, 4*kib); refusal != unix.ENOMEM {
			return fmt.Errorf("a request ended with: %w", refusal)
		}
		return nil
	})
}

func (h *host) heldFromATwelfth(t *testing.T) {
	uid := h.newUID()
	large, medium, small := startLarge(t, uid, 24*mib), startLarge(t, uid, 9*mib), startWorker(t, uid)
	amount := limitBelowUse(t, uid, memoryUse(t, uid), 100)
	// A little over, it is paused and runs again.
	large.Must(t, "fill", 1, 256*kib)
	guest.Eventually(t, func() error {
		if !guest.IsInPauseCgroup(large.PID) {
			return fmt.Errorf("process %d was never paused", large.PID)
		}
		return nil
	})
	large.Must(t, "spin", 1, 0)

	small.Must(t, "touch", 1, amount/12)
	large.Begin(t, "fill", 1, 512*kib)
	large.Begin(t, "spin", -1, 1000)
	h.waitMetric(t, 1, "corral_held_processes")

	medium.Expect(t, "data", 4*kib, 0, unix.ENOMEM)
	for _, mebibytes := range []int64{7, 5} {
		login := startWorker(t, uid)
		login.Must(t, "touch", mebibytes, mib)
		if login.Must(t, "data", 1, 4*kib); guest.IsInPauseCgroup(login.PID) {
			t.Error("a small process was paused")
		}
	}
	guest.WaitPaused(t, large.PID)
}
