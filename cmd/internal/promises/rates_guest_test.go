//go:build guest

package promises

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"corral/bpf/account"
	"corral/internal/guest"
)

const disk = "/dev/vda"

// startReader returns a worker whose "read" goes to the disk, under a rule of its own.
func startReader(t *testing.T, limit string) *guest.Worker {
	t.Helper()
	w := guest.StartWorker(t, exec.Command("consume", disk))
	guest.MustRun(t, "rctl", "-a", fmt.Sprintf("process:%d:%s", w.PID, limit))
	return w
}

func bootTime(t *testing.T) time.Duration {
	var now unix.Timespec
	guest.Must(t, unix.ClockGettime(unix.CLOCK_BOOTTIME, &now))
	return time.Duration(now.Nano())
}

// debtsAreWhole asks the kernel's meter, where a user would wait for minutes.
func (h *host) debtsAreWhole(t *testing.T) {
	meters, err := ebpf.LoadPinnedMap(filepath.Join(h.PinDir, "account/maps", account.AccountMapMeters), nil)
	guest.Must(t, err)
	defer meters.Close()
	w := startReader(t, "readbps:throttle=4k")
	expectDebt := func(size int64, least, most time.Duration, await func()) {
		before := bootTime(t)
		w.Begin(t, "read", 1, size)
		await()
		after := bootTime(t)
		var key account.AccountMeterKey
		var meter account.AccountMeter
		for entries := meters.Iterate(); key.Holder.Id != uint32(w.PID); {
			if !entries.Next(&key, &meter) {
				t.Fatal("the reader has no meter:", entries.Err())
			}
		}
		if paid := time.Duration(meter.PaidNs); paid < before+least || paid > after+most {
			t.Errorf("%d bytes made a debt of %v to %v, want %v to %v", size, paid-after, paid-before, least, most)
		}
	}
	const sector = time.Second/8 - time.Second/10
	expectDebt(512, sector, sector, func() { _, _ = w.Finish(t) })
	// A meter in use keeps up to a second of what was not spent.
	expectDebt(mib, 255*time.Second, 256*time.Second+sector, func() { guest.WaitPaused(t, w.PID) })
}

func (h *host) ratesAreCrossed(t *testing.T) {
	const amount = 64 * kib
	w := startReader(t, fmt.Sprint("readbps:sigusr1=", amount))
	w.Must(t, "read", 1, amount)
	if signals, _ := w.Do(t, "signals", 0, 0); signals != 0 {
		t.Error("it was signalled at the amount")
	}
	w.Must(t, "read", 1, amount+4*kib)
	guest.Eventually(t, func() error {
		if signals, _ := w.Do(t, "signals", 0, 0); signals != 1 {
			return fmt.Errorf("%d signals past the amount", signals)
		}
		return nil
	})
}

// spinUntilPaused leaves a worker that is under a pcpu rule in its pause cgroup.
func spinUntilPaused(t *testing.T, w *guest.Worker) {
	t.Helper()
	guest.Eventually(t, func() error {
		if w.Must(t, "spin", 1, 100_000); !guest.IsInPauseCgroup(w.PID) {
			return errors.New("it has not been paused")
		}
		return nil
	})
}

func (h *host) childrenShareAPause(t *testing.T) {
	uid := h.newUID()
	w := startWorker(t, uid)
	moveByHand(t, w.PID, "/family")
	lift := limit(t, uid, "pcpu:deny=30/process")
	spinUntilPaused(t, w)
	w.Must(t, "fork", 1, 0)
	w.Begin(t, "spin", -1, 1000)
	// The child is idle, and has an amount of its own.
	child := guest.ChildrenOf(t, w.PID)[0]
	guest.WaitPaused(t, child)
	lift()
	guest.WaitInCgroup(t, child, "", "/family")
}

func (h *host) exemptJailsArePaused(t *testing.T) {
	residents := map[string]int{"/with-init": 1, "/with-daemon": h.PID(), "/ordinary": startWorker(t, h.newUID()).PID}
	var rules []string
	for jail, pid := range residents {
		home, err := guest.CgroupOf(pid, "")
		guest.Must(t, err)
		moveByHand(t, pid, jail)
		defer moveByHand(t, pid, home)
		rules = append(rules, "jail:"+jail+":pcpu:deny=30")
	}
	guest.MustRun(t, "rctl", append([]string{"-a"}, rules...)...)
	defer guest.MustRun(t, "rctl", append([]string{"-r"}, rules...)...)
	guest.Eventually(t, func() error {
		if quota, _ := os.ReadFile(guest.CgroupDir("", "/ordinary/cpu.max")); !strings.HasPrefix(string(quota), "30000 ") {
			return fmt.Errorf("an ordinary jail's cpu.max is %q", quota)
		}
		return nil
	})
	for _, jail := range []string{"/with-init", "/with-daemon"} {
		w := startWorker(t, h.newUID())
		dir := moveByHand(t, w.PID, jail)
		spinUntilPaused(t, w)
		if quota := guest.Read(t, dir+"/cpu.max"); !strings.HasPrefix(quota, "max ") {
			t.Errorf("cpu.max of %s is %s", jail, quota)
		}
		guest.WaitInCgroup(t, residents[jail], "", jail)
	}
}
