package main

import (
	"errors"
	"fmt"
	"os"
	"strings"
)

func init() { sections["bystander"] = bystander }

// watchingRules need only the hooks that every kernel allows.
var watchingRules = []string{
	"maxproc:log=20000", "nthr:sigterm=20000", "memoryuse:sigkill=1t", "swapuse:log=1t", "vmemoryuse:log=1t", "datasize:log=1t",
	"stacksize:log=1t", "memorylocked:log=1t", "cputime:sigxcpu=1000000", "wallclock:log=1000000", "pcpu:deny=100",
	"readbps:throttle=1g", "writebps:throttle=1g", "readiops:throttle=100000", "writeiops:throttle=100000",
}

func bystander(b *bench) error {
	return b.timeBystander(b.runs*throughputRunsPerRun, 1, watchingRules)
}

// timeBystander times bench0 while those rules are on bench1. A slow machine does 1/fraction of the work.
func (b *bench) timeBystander(runs, fraction int, rules []string) error {
	// Writes to tmpfs would pass no hook.
	disk, err := os.MkdirTemp("/var/tmp", "corral-bench-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(disk)
	if err := os.Chown(disk, int(b.uid), int(b.uid)); err != nil {
		return err
	}
	calls := []struct {
		name, kind string
		count      int
	}{{"open and close", "open", 60_000}, {"mmap and munmap", "mmap", 60_000}, {"page fault", "fault", 60_000}, {"write of a page", "write", 20_000}}
	c := comparison{runs, briefSettling, usual, []load{b.execs(throughputExecs / fraction)}}
	if fraction > 1 {
		c.settling = settleTime
	}
	for _, call := range calls {
		c.loads = append(c.loads, func() (perSecond float64, err error) {
			output, err := b.workload("call", call.kind, fmt.Sprint(call.count/fraction), disk+"/file")
			if err == nil {
				_, err = fmt.Fscan(output, &perSecond)
			}
			return perSecond, errors.Join(err, os.RemoveAll(disk+"/file"))
		})
	}
	shares, err := b.compare(c, corralWith("user:bench1:"+strings.Join(rules, "\nuser:bench1:")))
	if err != nil {
		return err
	}
	heading("Of a user whom no rule covers", "Against no daemon")
	row("Fork and exec throughput", shares[0][0].showBounded("%"))
	for i, call := range calls {
		var times samples
		for _, share := range shares[0][i+1] {
			times = append(times, 100/share)
		}
		row("Time of one "+call.name, times.showBounded(" times"))
	}
	return nil
}
