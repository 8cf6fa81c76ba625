//go:build guest

package hierarchy

import (
	"fmt"
	"os"
	"testing"
	"time"

	"corral/internal/guest"
	"corral/loader/cgroupfs"
)

//guest:quick v2
func TestDriftIsRepairedAndCounted(t *testing.T) {
	m := newManager(t, Options{}, "group a/b { pids { pids.max = 5; } } template t/%u { pids { pids.max = 6; } }")
	pids := mountOf(t, "pids")
	sleeperIn(t, pids, prepare(t, m, "t/%u", "t/ann", 1))
	// With no tick, only inotify can tell.
	m.templates.grace = time.Hour
	run(t, m)
	damage := []func() error{
		func() error { return pids.Write("a/b", "pids.max", "50") },
		func() error { return pids.Write("t/ann", "pids.max", "50") },
		func() error { return os.Remove(pids.Path("a/b")) },
		func() error { return pids.Write("a/b", "pids.max", "51") },
	}
	if !guest.IsV1() {
		damage = append(damage, func() error { return pids.Write("t", cgroupfs.SubtreeControlFile, "-pids") })
	}
	for _, harm := range damage {
		before := m.Repairs()
		guest.Must(t, harm())
		waitValues(t, "a/b", "pids.max=5")
		waitValues(t, "t/ann", "pids.max=6")
		guest.Eventually(t, func() error {
			if m.Repairs() == before {
				return fmt.Errorf("the count is still %d", before)
			}
			return nil
		})
	}
	if changes, ds := m.repair(); len(changes)+len(ds) > 0 {
		t.Errorf("an intact tree: %q, %s", changes, ds)
	}
}

//guest:quick v2
func TestTheTighterValueHolds(t *testing.T) {
	const config = "group j { cpu { cpu.cfs_quota_us = %d; cpu.cfs_period_us = 50000; } }"
	quota := func(micros int) string {
		return fmt.Sprintf(byVersion("cpu.cfs_quota_us=%d", "cpu.max=%d 50000"), micros)
	}
	m := newManager(t, Options{StateDir: guest.Dir(t)}, fmt.Sprintf(config, 25000))
	guest.Must(t, m.SetLimits("/j", Limits{CPUPercent: 80}))
	wantValues(t, "j", quota(25000))
	guest.Must(t, m.SetLimits("/j", Limits{CPUPercent: 30}))
	wantValues(t, "j", quota(15000))
	if changes, ds := m.repair(); len(changes)+len(ds) > 0 {
		t.Errorf("repair fights the cap: %q, %s", changes, ds)
	}
	apply(t, m, fmt.Sprintf(config, 5000))
	wantValues(t, "j", quota(5000))
	apply(t, m, fmt.Sprintf(config, 40000))
	wantValues(t, "j", quota(15000))
	if err := m.SetLimits("/j", Limits{CPUPercent: 10, IO: []IOLimit{{Device: "250:99", ReadBPS: 4096}}}); err == nil {
		t.Error("an absent disk was accepted")
	}
	wantValues(t, "j", quota(15000))
	guest.Must(t, m.SetLimits("/j", Limits{}))
	wantValues(t, "j", quota(40000))
}

func TestCapsArePutBackAfterACrash(t *testing.T) {
	options, disk := Options{StateDir: guest.Dir(t)}, diskNumber(t)
	crashed := newManager(t, options, "")
	memory, limit := mountOf(t, "memory"), byVersion("memory.limit_in_bytes", "memory.max")
	for _, controller := range []string{"memory", "blkio"} {
		guest.Must(t, os.MkdirAll(guest.CgroupDir(controller, "ct/kept"), 0o755))
		guest.Must(t, os.MkdirAll(guest.CgroupDir(controller, "ct/dropped"), 0o755))
	}
	ceilings := Limits{MemoryMax: 64 << 20, IO: []IOLimit{{Device: disk, WriteBPS: 4096}}}
	capped := limit + "=67108864\n" + byVersion("blkio.throttle.write_bps_device="+disk+" 4096", "io.max="+disk+" rbps=max wbps=4096 riops=max wiops=max")
	guest.Must(t, crashed.SetLimits("/ct/kept", ceilings))
	guest.Must(t, crashed.SetLimits("/ct/dropped", ceilings))

	// The container's runtime sets a looser limit, which becomes the one to put back.
	guest.Must(t, memory.Write("ct/kept", limit, "128M"))
	crashed.repair()
	wantValues(t, "ct/kept", capped)

	next := newManager(t, options, "")
	wantValues(t, "ct/dropped", capped)
	guest.Must(t, next.SetLimits("/ct/kept", ceilings))
	next.templates.grace = 60 * time.Millisecond
	stop := run(t, next)
	waitValues(t, "ct/dropped", limit+"="+byVersion("9223372036854771712", "max"))
	stop()
	wantValues(t, "ct/kept", capped)

	guest.Must(t, ReleaseLimits(options.StateDir))
	wantValues(t, "ct/kept", limit+"=134217728\n"+byVersion("blkio.throttle.write_bps_device=", ""))
	if !guest.IsV1() {
		wantValues(t, "ct", "cgroup.subtree_control=memory")
	}
}
