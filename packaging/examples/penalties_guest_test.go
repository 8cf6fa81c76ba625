//go:build guest

package examples

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"corral/internal/guest"
)

func testPenalties(t *testing.T, daemon *guest.Daemon) {
	const hog, spared, light = 3005, 3006, 3007
	guest.AddUser(t, "spared", spared)
	guest.AddGroup(t, "staff", 3100, "spared")
	settings := guest.Write(t, "/etc/default/corral-penalties", "patience=3 interval=1 steps=(10:4 5:600)\n"+
		"export PATH="+os.Getenv("PATH")+" CORRAL_STATE_DIR="+daemon.StateDir)
	t.Cleanup(func() { _ = os.Remove(settings) })
	loadExample(t, daemon)
	// The guest has two CPUs in all.
	guest.Write(t, daemon.LimitsPath, strings.Replace(guest.Read(t, daemon.LimitsPath), "=200", "=20", 1))
	guest.MustRun(t, "corral", "reload")

	terminals := map[int]*guest.Transcript{}
	for uid, script := range map[int]string{hog: "while :; do :; done", spared: "while :; do :; done", light: "exec sleep 600"} {
		terminals[uid] = guest.WatchTerminal(t, uid)
		guest.Start(t, guest.As(uint32(uid), "sh", "-c", script))
	}
	terminals[hog].Await(t, `(?s)pcpu is at \d+%, and the limit for you is 10%, until \d.*the limit for you is 5%, until \d`)
	if rules := guest.MustRun(t, "rctl", "-n", "user:"); rules != "user:3005:pcpu:deny=5\n" || terminals[spared].String()+terminals[light].String() != "" {
		t.Errorf("the rules are %q; the others saw %q and %q", rules, terminals[spared], terminals[light])
	}
	// A pardon ends the penalty, and not the watch.
	guest.MustRun(t, "rctl", "-r", "user:")
	guest.Eventually(t, func() error {
		if rules := guest.MustRun(t, "rctl", "-n", "user:"); rules != "user:3005:pcpu:deny=5\n" {
			return fmt.Errorf("after a pardon the rules are %q", rules)
		}
		return nil
	})
	guest.MustRun(t, "rctl", "-r", "user:")
}
