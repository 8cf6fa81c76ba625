package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"corral/internal/guest/job"
)

// machine is one kind of guest; docs/contributing.md says which tests run on each.
type machine struct {
	name       string
	layout     job.Layout
	kernel     string
	kernelArgs string
	// root names one of roots. Without it the guest runs on the host's files.
	root string
	// parallelCPUs each get a thread of the host. Otherwise two CPUs take turns on one.
	parallelCPUs int
	// counted has one CPU and a clock that counts its instructions, and so stands still while the host keeps it from running them.
	counted bool
	// oneCPU spares programs with many threads the wait for a CPU whose turn it is not.
	oneCPU bool
	// raceDetector is built into Corral and the tests.
	raceDetector bool
	// prefix claims the tests whose names begin so. Those that none claims run on general machines.
	prefix  string
	general bool
}

// The BPF LSM is off, as on Ubuntu.
const withoutLSM = " lsm=lockdown,yama"

const twoNodes = " numa=fake=2"

const hybrid = "systemd.unified_cgroup_hierarchy=0"

// Of those that share the host, the longest runs come first.
var machines = []machine{
	{name: "v2", layout: job.V2, kernel: "6.12", prefix: "TestV2", general: true},
	{name: "server", layout: job.Systemd, kernel: "6.12", root: "bookworm", prefix: "TestServer"},
	{name: "trixie", layout: job.Systemd, kernel: "newest", root: "trixie", kernelArgs: withoutLSM},
	{name: "kubernetes", layout: job.Systemd, kernel: "6.12", oneCPU: true, prefix: "TestKubernetes"},
	{name: "systemd", layout: job.Systemd, kernel: "6.12", prefix: "TestSystemd"},
	{name: "v1", layout: job.V1, kernel: "6.1", prefix: "TestV1", general: true, kernelArgs: withoutLSM},
	{name: "counted", layout: job.V2, kernel: "6.12", counted: true},
	{name: "race-detector", layout: job.V2, kernel: "6.12", raceDetector: true},
	{name: "newest", layout: job.V2, kernel: "newest"},
	{name: "arm64", layout: job.V2, kernel: "6.1-arm64", root: "arm64"},
	{name: "hybrid", layout: job.Hybrid, kernel: "6.1", kernelArgs: hybrid},
	{name: "hybrid-memory", layout: job.Hybrid, kernel: "6.12", kernelArgs: hybrid},
	{name: "counted-v1", layout: job.V1, kernel: "6.1", counted: true, kernelArgs: withoutLSM},
	{name: "counted-systemd", layout: job.Systemd, kernel: "6.12", counted: true},
	{name: "unmounted", layout: job.Unmounted, kernel: "6.1", prefix: "TestUnmounted"},

	{name: "races", layout: job.V2, kernel: "6.12", parallelCPUs: 2, kernelArgs: twoNodes},
	{name: "preempt", layout: job.V2, kernel: "6.12", parallelCPUs: 8, kernelArgs: "preempt=full"},
	{name: "newest-preempt", layout: job.V2, kernel: "newest", parallelCPUs: 3, kernelArgs: "preempt=full"},
	{name: "newest-no-lsm", layout: job.V2, kernel: "newest", parallelCPUs: 3, kernelArgs: "preempt=full" + withoutLSM + twoNodes},
	{name: "newest-server", layout: job.Systemd, kernel: "newest", root: "bookworm", parallelCPUs: 2, kernelArgs: "preempt=full"},
}

func (m machine) arch() string { return cmp.Or(kernels[m.kernel].arch, "amd64") }

// tier is a part of all the runs of a test on a machine. Each run is in just one.
type tier string

const (
	quick    tier = "quick"
	wide     tier = "wide"
	soak     tier = "soak"
	allTiers tier = ""
)

func (m machine) runs(t test, in tier) bool {
	if own, named := t.tiers[m.name]; named {
		return in == own || in == allTiers
	}
	return (in == wide || in == allTiers) && (slices.Contains(t.machines, m.name) || !t.only && m.claims(t.name))
}

func (m machine) claims(test string) bool {
	for _, other := range machines {
		if other.prefix != "" && strings.HasPrefix(test, other.prefix) {
			return other.name == m.name
		}
	}
	return m.general
}

// chooseMachines returns them all if there are no names.
func chooseMachines(names []string) ([]machine, error) {
	for _, name := range names {
		if !slices.ContainsFunc(machines, func(m machine) bool { return m.name == name }) {
			return nil, fmt.Errorf("there is no machine %q", name)
		}
	}
	return slices.DeleteFunc(slices.Clone(machines), func(m machine) bool { return len(names) > 0 && !slices.Contains(names, m.name) }), nil
}
