package events

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// mustHook returns a Devctl that runs the script, and a file that the script knows as $0.out.
func mustHook(t *testing.T, script string, timeout time.Duration) (hook *Devctl, output string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "hook")
	if err := os.WriteFile(path, []byte("#!/bin/sh\n"+script), 0o755); err != nil {
		t.Fatal(err)
	}
	hook, err := newDevctl(path, timeout, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	return hook, path + ".out"
}

func waitForHook(t *testing.T, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("timed out")
		}
	}
}

func TestHookGetsValuesInItsEnvironment(t *testing.T) {
	t.Setenv("NOTIFY_SOCKET", "the daemon's")
	hook, output := mustHook(t, `env >"$0.out"`, time.Minute)
	go hook.Run(t.Context())
	event := eventOf(t, "user:7:nthr:devctl=10", 99, 7)
	event.Command = "$(id);x"
	hook.Report(event)
	waitForHook(t, func() bool { return hook.Succeeded.Load() == 1 })

	env, _ := os.ReadFile(output)
	for _, want := range []string{
		"RCTL_NOTICE=!system=RCTL subsystem=rule type=matched rule=user:7:nthr:devctl=10 pid=99 ruid=7 jail=0\n",
		"RCTL_COMMAND=$(id);x\n", "RCTL_USAGE=11\n", "RCTL_RESOURCE=nthr\n",
	} {
		if !strings.Contains(string(env), want) {
			t.Errorf("no %q in:\n%s", want, env)
		}
	}
	if strings.Contains(string(env), "NOTIFY_SOCKET") {
		t.Error("the hook inherited the daemon's environment")
	}
}

func TestSlowHookIsKilledWithItsChildren(t *testing.T) {
	hook, output := mustHook(t, `sleep 600 & echo $! >"$0.out"; wait`, 2*time.Second)
	go hook.Run(t.Context())
	hook.Report(eventOf(t, "user:7:nthr:devctl=10", 99, 7))
	waitForHook(t, func() bool { return hook.Failed.Load() == 1 })
	child, err := os.ReadFile(output)
	if err != nil {
		t.Fatal(err)
	}
	waitForHook(t, func() bool {
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%s/stat", strings.TrimSpace(string(child))))
		return err != nil || strings.Contains(string(stat), ") Z ")
	})
}

func TestOneUsersStormLeavesRoomForOthers(t *testing.T) {
	hook, _ := mustHook(t, "", time.Minute)
	for range 1000 {
		hook.Report(eventOf(t, "user:7:nthr:devctl=10", 99, 7))
	}
	if dropped := hook.Dropped.Load(); dropped != 1000-backlogPerUser {
		t.Errorf("%d dropped", dropped)
	}
	for uid := range uint32(1000) {
		hook.Report(eventOf(t, "user:7:nthr:devctl=10", 99, 8+uid))
	}
	if dropped := hook.Dropped.Load(); dropped != 2000-hookBacklog {
		t.Errorf("%d dropped", dropped)
	}
}

func TestHookMustBeAProgram(t *testing.T) {
	for _, program := range []string{"true", "/nonexistent", t.TempDir()} {
		if _, err := newDevctl(program, time.Second, nil); err == nil {
			t.Errorf("%s was accepted", program)
		}
	}
}
