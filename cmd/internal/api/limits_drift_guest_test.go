//go:build guest

package api_test

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"corral/internal/guest"
)

//guest:shares
//guest:quick v1
func TestV1WhatDiffersFromTheFilesShows(t *testing.T) {
	addAccounts(t)
	d := guest.SharedDaemon(t, guest.Setup{Limits: "user:joe:maxproc:deny=40\nuser:ann:nthr:log=9", Rules: "ann:a pids /\nann:b pids /"})
	wantStatus := func(parts ...string) {
		t.Helper()
		got := guest.Run(t, exec.Command("corral", "status", "--strict"))
		if wantAll(t, got.Stdout, parts...); strings.Count(got.Stdout, "\noverride")+strings.Count(got.Stdout, "\nnot loaded") != len(parts) ||
			(got.Status == 0) != (len(parts) == 0 && !strings.Contains(got.Stdout, "DEGRADED")) {
			t.Errorf("%+v", got)
		}
	}
	expect(t, 0, "-a user:joe:maxproc:deny=5000 user:joe:nthr:log=7", "")
	expect(t, 0, "-r user:ann", "")
	wantStatus("deny=5000 replaces "+d.LimitsPath+":1", "nthr:log=7 is in no file", "nthr:log=9 of "+d.LimitsPath+":2 was removed")
	expect(t, 0, "-r user:joe:maxproc:deny=5000 user:joe:nthr", "")
	expect(t, 0, "", "user:joe:maxproc:deny=40")
	expect(t, 0, "-a user:joe:maxproc:deny=5000", "")
	expect(t, 0, "-r user:joe:maxproc", "")
	expect(t, 0, "", "")
	wantAll(t, guest.MustRun(t, "corral", "reload", "--json"), `"changed": true`, "rctl.conf: add user:joe:maxproc:deny=40")

	guest.Write(t, d.LimitsPath, "# Joe\nuser:joe:maxproc:deny=40 # enough\nuser:ann:nthr:log=9")
	wantStatus()
	wantAll(t, guest.MustRun(t, "corral", "reload", "--dry-run", "--json"), `"changed": false`)
	guest.Write(t, d.LimitsPath, "user:joe:maxproc:deny=70\nuser:ann:nthr:log=9")
	guest.Write(t, d.RulesPath, "ann:b pids /\nann:a pids /\nann:c pids /")
	guest.Write(t, d.ConfigPath, "template u/%u { pids { pids.max = 9; } }")
	wantStatus("edits to rctl.conf", "edits to cgrules.conf", "edits to cgconfig.conf")
	wantAll(t, guest.MustRun(t, "corral", "reload", "--dry-run"), "cgrules.conf: add ann:c", "change the order", "cgconfig.conf: add template u/%u",
		"rctl.conf: remove user:joe:maxproc:deny=40\nrctl.conf: add user:joe:maxproc:deny=70\n")
	if count := d.Metric("corral_config_pending"); count != 3 {
		t.Errorf("%v files are pending", count)
	}
	waitOutput(t, "user:root", "corral", "report")

	guest.Must(t, os.Mkdir("/etc/rctl.d", 0o755))
	defer os.RemoveAll("/etc/rctl.d")
	guest.Write(t, "/etc/rctl.d/ann.conf", "user:ann:maxproc:deny=50")
	wantAll(t, guest.MustRun(t, "corral", "check"), "user:ann:maxproc:deny=50")
}
