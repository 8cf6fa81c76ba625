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
	// prefix claims the tests whose names begin so. Those that none claims run on general machines.
	prefix  string
	general bool
	wide    bool
	// A machine that is not wide leaves its scenarios to a second boot, unless it is chosen by name.
	skipsScenarios, onlyScenarios bool
}

// The BPF LSM is off, as on Ubuntu.
const withoutLSM = " lsm=lockdown,yama"

const twoNodes = " numa=fake=2"

const hybrid = "systemd.unified_cgroup_hierarchy=0"

// Of those that share the host, the longest runs come first.
var machines = []machine{
	{name: "v1", layout: job.V1, kernel: "6.1", prefix: "TestV1", general: true, kernelArgs: withoutLSM},
	{name: "v2", layout: job.V2, kernel: "6.12", prefix: "TestV2", general: true},
	{name: "systemd", layout: job.Systemd, kernel: "6.12", prefix: "TestSystemd"},
	{name: "unmounted", layout: job.Unmounted, kernel: "6.1", prefix: "TestUnmounted"},
	{name: "races", layout: job.V2, kernel: "6.12", parallelCPUs: 2, kernelArgs: twoNodes},

	{name: "server", wide: true, layout: job.Systemd, kernel: "6.12", root: "server", prefix: "TestServer"},
	{name: "newest", wide: true, layout: job.V2, kernel: "newest"},
	{name: "arm64", wide: true, layout: job.V2, kernel: "6.1-arm64", root: "arm64"},
	{name: "hybrid", wide: true, layout: job.Hybrid, kernel: "6.1", kernelArgs: hybrid},
	{name: "hybrid-memory", wide: true, layout: job.Hybrid, kernel: "6.12", kernelArgs: hybrid},
	{name: "preempt", wide: true, layout: job.V2, kernel: "6.12", parallelCPUs: 8, kernelArgs: "preempt=full"},
	{name: "newest-preempt", wide: true, layout: job.V2, kernel: "newest", parallelCPUs: 3, kernelArgs: "preempt=full"},
	{name: "newest-no-lsm", wide: true, layout: job.V2, kernel: "newest", parallelCPUs: 3, kernelArgs: "preempt=full" + withoutLSM + twoNodes},
}

func (m machine) arch() string { return cmp.Or(kernels[m.kernel].arch, "amd64") }

func (m machine) runs(t test) bool {
	if t.scenario && m.skipsScenarios || !t.scenario && m.onlyScenarios {
		return false
	}
	if slices.Contains(t.machines, m.name) {
		return true
	}
	if t.only {
		return false
	}
	for _, other := range machines {
		if other.prefix != "" && strings.HasPrefix(t.name, other.prefix) {
			return other.name == m.name
		}
	}
	return m.general
}

// chooseMachines takes names, and the words "usual" and "wide" for several.
func chooseMachines(names []string) ([]machine, error) {
	for _, name := range names {
		if name != "usual" && name != "wide" && !slices.ContainsFunc(machines, func(m machine) bool { return m.name == name }) {
			return nil, fmt.Errorf("there is no machine %q", name)
		}
	}
	usual, wide := slices.Contains(names, "usual"), slices.Contains(names, "wide")
	var chosen, short []machine
	for _, m := range machines {
		named := slices.Contains(names, m.name)
		if !named && !m.wide {
			m.skipsScenarios, m.onlyScenarios = !wide, !usual
		}
		if m.onlyScenarios && wide {
			short = append(short, m)
		} else if named || wide || usual && !m.wide {
			chosen = append(chosen, m)
		}
	}
	return append(chosen, short...), nil
}
