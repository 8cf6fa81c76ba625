//go:build guest

package api_test

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"corral/internal/guest"
)

func TestV2AccountingIsLoadedWhenItIsNeeded(t *testing.T) {
	d := guest.StartDaemon(t, guest.Setup{})
	isLoaded := func() bool { _, err := os.Stat(filepath.Join(d.PinDir, "account/links")); return err == nil }
	guest.Start(t, guest.As(joe, "sleep", "600"))
	guest.MustRun(t, "sh", "-ec", "rctl; rctl -l user:3001; corral reload; corral explain 1")
	if waitOutput(t, "accounting +not loaded", "corral", "status"); isLoaded() {
		t.Error("it is loaded for nothing")
	}
	if got := d.Metric("corral_usage_objects", `resource="maxproc"`, `"3001"`); got != 1 || !isLoaded() {
		t.Errorf("the first scrape has %v processes", got)
	}
	guest.MustRun(t, "rctl", "-a", "user:3002:maxproc:deny=3")
	wantProcesses(t, ann, 3)

	// What is pinned goes on counting, so it is taken over.
	guest.MustRun(t, "rctl", "-r", ":")
	d.Stop(syscall.SIGTERM)
	d.Start()
	waitOutput(t, "ok +deny_hooks", "corral", "status")
}
