package hook

import (
	"slices"
	"strings"

	"corral/accounting/plan"
	"corral/internal/probe"
)

// Features says which parts of accounting the host allows.
func (k *Kernel) Features(host *plan.Host) []probe.Feature {
	unless := func(works bool, why string) string {
		if works {
			return ""
		}
		return why
	}
	rates := k.describeHooks(host, "memory_and_rates", "memory, CPU time and I/O are watched as they are used",
		plan.ResidentHooks|plan.PageHooks|plan.MappingHooks|plan.RuntimeHooks|plan.StorageHooks)
	if !rates.Degraded && !host.CountsIO {
		rates = describe(rates.Name, "this kernel does not count the I/O of tasks", "",
			"rules on I/O are refused", "use a kernel with CONFIG_TASK_IO_ACCOUNTING")
	}
	return []probe.Feature{
		k.describeHooks(host, "process_accounting", "processes are followed through fork, setuid and reaping", plan.ReapHooks|plan.CredentialHooks),
		k.describeHooks(host, "object_accounting", "SysV objects, ptys and core dumps are counted as they are made",
			plan.QueueHooks|plan.SemaphoreHooks|plan.SegmentHooks|plan.SemopHooks|plan.MessageHooks|plan.PtyHooks|plan.DumpHooks),
		describe("map_iterators", host.Refused[plan.MapIterators],
			"classes follow their members, and objects that no hook saw are counted",
			"rules on classes other than default are refused, SysV objects and ptys that no hook saw read 0, and departed users are not cleared from a full map",
			"use a kernel that allows iter/bpf_map_elem programs"),
		k.describeHooks(host, "deny_hooks", "deny fails the call that would pass the amount",
			plan.ForkHooks|plan.FileHooks|plan.ReserveHooks|plan.DupHooks|plan.GrowthHooks|plan.MlockHooks|
				plan.QueueDenyHooks|plan.SemaphoreDenyHooks|plan.SegmentDenyHooks|plan.PtyDenyHooks|plan.AcceptHooks),
		k.describePreemption(),
		describe("rlimits", unless(host.SetsRlimits, "the daemon lacks CAP_SYS_RESOURCE"),
			"deny also sets the rlimits that Linux has",
			"deny is refused for memorylocked and coredumpsize, and does not stop dup or mremap", "grant the daemon CAP_SYS_RESOURCE"),
		rates,
		describe("jails", unless(host.Hierarchy != "", "no cgroup hierarchy is mounted"),
			"a jail is a cgroup of the "+host.Hierarchy+" hierarchy",
			"jail rules are refused", "mount cgroup2 and restart the daemon"),
	}
}

func describe(name, cause, works, lost, remedy string) probe.Feature {
	if cause == "" {
		return probe.Feature{Name: name, Detail: works}
	}
	return probe.Feature{Name: name, Degraded: true, Detail: cause + ": " + lost, Remedy: remedy}
}

// alsoLost is what goes with a group, beside the rules that need it.
var alsoLost = map[plan.Hooks]string{
	plan.ReapHooks:       "zombies are not counted",
	plan.CredentialHooks: "a setuid is seen at the next exec or measurement",
	plan.PageHooks:       "copies on write and files in tmpfs are noticed only when RSS grows",
	plan.SemopHooks:      "nsemop reads 0",
	plan.DumpHooks:       "coredumpsize reads 0",
	plan.ReserveHooks:    "a duplicated descriptor is counted at the next open or close",
	plan.AcceptHooks:     "a new worker may serve a request before it is suspended",
	plan.DupHooks:        "a duplicated descriptor is counted at the next open or close",
}

// describeHooks says exactly what the refused ones among the groups cost.
func (k *Kernel) describeHooks(host *plan.Host, name, works string, hooks plan.Hooks) probe.Feature {
	var refused plan.Hooks
	var causes, lost []string
	for group := range hooks.Groups() {
		if cause := host.Refused[group]; cause != "" {
			if refused |= group; !slices.Contains(causes, cause) {
				causes = append(causes, cause)
			}
		}
	}
	if rules := host.RulesNeeding(refused); len(rules) > 0 {
		lost = append(lost, "refused are "+strings.Join(rules, ", "))
	}
	for group := range refused.Groups() {
		// Without FileHooks no descriptor is counted as it is made.
		if also := alsoLost[group]; also != "" && !slices.Contains(lost, also) && refused&plan.FileHooks == 0 {
			lost = append(lost, also)
		}
	}
	if refused&plan.ForkHooks != 0 && slices.Contains(host.Controllers, "pids") {
		lost = append(lost, "but pids.max upholds a jail's maxproc:deny and nthr:deny")
	}
	remedy := "use another build of the kernel, if you need those"
	if k.programs.support.Functions != nil && refused&^onTracepoints != 0 {
		remedy = probe.FunctionsRemedy
	}
	return describe(name, strings.Join(causes, "; "), works, strings.Join(lost, "; "), remedy)
}
