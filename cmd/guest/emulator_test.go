package main

import (
	"os"
	"path/filepath"
	"runtime"
	"testing"
)

func TestKVMNeedsItsDeviceAndTheCPUsFlag(t *testing.T) {
	for _, c := range []struct {
		device, flags string
		want          bool
	}{
		{os.DevNull, "fpu vmx sse", true},
		{os.DevNull, "fpu svm sse", true},
		{os.DevNull, "fpu hypervisor svm_lock", false},
		{"/nonexistent", "fpu vmx sse", false},
	} {
		proc := t.TempDir()
		if err := os.WriteFile(filepath.Join(proc, "cpuinfo"), []byte("processor\t: 0\nflags\t\t: "+c.flags+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
		if got := hasKVM(c.device, proc); got != (c.want && runtime.GOARCH == "amd64") {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}
