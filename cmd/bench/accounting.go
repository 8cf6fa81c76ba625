package main

import (
	"errors"
	"fmt"
	"path"
	"runtime"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"corral/accounting"
	"corral/cmd/internal/demo"
)

func init() { sections["accounting"] = accountingPass }

const (
	passProcesses = 10_000
	passesPerRun  = 3
)

// accountingPass compares one measurement of everything with reading the same figures from /proc.
// The engine has no rules and no pins, so it only reads.
func accountingPass(b *bench) (err error) {
	release, err := b.hold(passProcesses, accountCount)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, release()) }()
	started := time.Now()
	engine, err := accounting.Open(accounting.Options{Mode: accounting.Always, DryRun: true, StateDir: b.box.Dir, OnlyUnder: path.Join(b.box.Root, demo.Work)})
	if err != nil {
		return err
	}
	defer engine.Close()
	opening := time.Since(started)

	var ours, theirs, ratios samples
	for range b.runs {
		pass, passErr := cpuOf(func() error { return snapshotAll(engine) })
		reading, readErr := cpuOf(readProc)
		if err := errors.Join(passErr, readErr); err != nil {
			return err
		}
		ours, theirs, ratios = append(ours, pass), append(theirs, reading), append(ratios, reading/pass)
	}
	heading("Measure", "/proc with prometheus/procfs", corral.name)
	row(fmt.Sprintf("CPU for one pass over %d processes of %d users", passProcesses, accountCount), theirs.show(" ms"),
		ours.show(" ms")+", "+number(ratios.median())+" times less")
	row("Loading accounting and counting them for the first time", "", number(opening.Seconds()*1e3)+" ms")
	return nil
}

// cpuOf returns the milliseconds of CPU that a job takes, collecting its garbage included.
func cpuOf(job func() error) (float64, error) {
	var before, after unix.Timespec
	runtime.GC()
	err := unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &before)
	for range passesPerRun {
		err = errors.Join(err, job())
	}
	runtime.GC()
	err = errors.Join(err, unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &after))
	return float64(after.Nano()-before.Nano()) / 1e6 / passesPerRun, err
}

func snapshotAll(engine *accounting.Engine) error {
	snapshot, err := engine.Snapshot()
	if err == nil && len(snapshot.Subjects) < accountCount {
		err = fmt.Errorf("the pass found %d subjects, not %d", len(snapshot.Subjects), accountCount)
	}
	return err
}

// readProc reads the least that gives a process's figures, user and cgroup.
func readProc() error {
	processes, err := procfs.AllProcs()
	read := 0
	for _, process := range processes {
		_, statErr := process.Stat()
		_, statusErr := process.NewStatus()
		_, ioErr := process.IO()
		_, filesErr := process.FileDescriptorsLen()
		_, cgroupsErr := process.Cgroups()
		if errors.Join(statErr, statusErr, ioErr, filesErr, cgroupsErr) == nil {
			read++
		}
	}
	if err == nil && read < passProcesses {
		err = fmt.Errorf("read %d processes from /proc, not %d", read, passProcesses)
	}
	return err
}
