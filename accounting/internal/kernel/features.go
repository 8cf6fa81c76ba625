package kernel

import (
	"errors"
	"slices"
	"strings"

	"corral/internal/probe"
	"corral/rules/rctl"
)

// Features says which parts of accounting this kernel allows.
func (k *Objects) Features() []probe.Feature {
	unless := func(works bool, why string) error {
		if works {
			return nil
		}
		return errors.New(why)
	}
	jailHierarchy := ""
	if k.jailMount != nil {
		jailHierarchy = k.jailMount.Name()
	}
	rates := k.describeHooks("memory_and_rates", "memory, CPU time and I/O are watched as they are used",
		residentHooks, pageHooks, mappingHooks, runtimeHooks, storageHooks)
	if !rates.Degraded && !CountsIO() {
		rates = describe(rates.Name, errors.New("this kernel does not count the I/O of tasks"), "",
			"rules on I/O are refused", "use a kernel with CONFIG_TASK_IO_ACCOUNTING")
	}
	return []probe.Feature{
		k.describeHooks("process_accounting", "processes are followed through fork, setuid and reaping", reapHooks, credentialHooks),
		k.describeHooks("object_accounting", "SysV objects, ptys and core dumps are counted as they are made",
			queueHooks, semaphoreHooks, segmentHooks, semopHooks, MessageHooks, ptyHooks, dumpHooks),
		describe("map_iterators", k.Hooks.Refusal(MapIterators),
			"classes follow their members, and objects that no hook saw are counted",
			"rules on classes other than default are refused, SysV objects and ptys that no hook saw read 0, and departed users are not cleared from a full map",
			"use a kernel that allows iter/bpf_map_elem programs"),
		k.describeHooks("deny_hooks", "deny fails the call that would pass the amount",
			ForkHooks, fileHooks, reserveHooks, dupHooks, growthHooks, mlockHooks, queueDenyHooks, semaphoreDenyHooks, segmentDenyHooks, ptyDenyHooks),
		k.describePreemption(),
		describe("rlimits", unless(MayChangeRlimits(), "the daemon lacks CAP_SYS_RESOURCE"),
			"deny also sets the rlimits that Linux has",
			"deny is refused for memorylocked and coredumpsize, and does not stop dup or mremap", "grant the daemon CAP_SYS_RESOURCE"),
		rates,
		describe("jails", unless(k.jailMount != nil, "no cgroup hierarchy is mounted"),
			"a jail is a cgroup of the "+jailHierarchy+" hierarchy",
			"jail rules are refused", "mount cgroup2 and restart the daemon"),
	}
}

func describe(name string, err error, works, lost, remedy string) probe.Feature {
	if err == nil {
		return probe.Feature{Name: name, Detail: works}
	}
	return probe.Feature{Name: name, Degraded: true, Detail: FirstLine(err) + ": " + lost, Remedy: remedy}
}

// alsoLost is what goes with a group, beside the rules that need it.
var alsoLost = map[*HookGroup]string{
	reapHooks:       "zombies are not counted",
	credentialHooks: "a setuid is seen at the next exec or measurement",
	pageHooks:       "copies on write and files in tmpfs are noticed only when RSS grows",
	semopHooks:      "nsemop reads 0",
	dumpHooks:       "coredumpsize reads 0",
	reserveHooks:    "a duplicated descriptor is counted at the next open or close",
	dupHooks:        "a duplicated descriptor is counted at the next open or close",
}

// describeHooks says exactly what the refused ones among the groups cost.
func (k *Objects) describeHooks(name, works string, groups ...*HookGroup) probe.Feature {
	refused := slices.DeleteFunc(groups, func(group *HookGroup) bool { return k.Hooks.Refusal(group) == nil })
	if len(refused) == 0 {
		return probe.Feature{Name: name, Detail: works}
	}
	var causes, lost []string
	if rules := rulesNeeding(refused); len(rules) > 0 {
		lost = append(lost, "refused are "+strings.Join(rules, ", "))
	}
	for _, group := range refused {
		if cause := FirstLine(k.Hooks.Refusal(group)); !slices.Contains(causes, cause) {
			causes = append(causes, cause)
		}
		// Without fileHooks no descriptor is counted as it is made.
		if also := alsoLost[group]; also != "" && !slices.Contains(lost, also) && !slices.Contains(refused, fileHooks) {
			lost = append(lost, also)
		}
	}
	if slices.Contains(refused, ForkHooks) && k.jailMount != nil && k.jailMount.Has("pids") {
		lost = append(lost, "but pids.max upholds a jail's maxproc:deny and nthr:deny")
	}
	remedy := "use another build of the kernel, if you need those"
	if k.Hooks.support.Functions != nil && refused[0].onFunctions {
		remedy = probe.FunctionsRemedy
	}
	return describe(name, errors.New(strings.Join(causes, "; ")), works, strings.Join(lost, "; "), remedy)
}

// rulesNeeding names the rules that cannot do without one of the groups.
func rulesNeeding(groups []*HookGroup) (names []string) {
	for resource := range rctl.Resource(rctl.NumResources) {
		needs := func(action rctl.Action, per rctl.Kind) bool {
			needed, _ := hooksFor(rctl.Rule{Subject: rctl.Subject{Kind: rctl.Jail}, Resource: resource, Action: action, Per: per}, MayChangeRlimits())
			return slices.ContainsFunc(needed, func(group *HookGroup) bool { return slices.Contains(groups, group) })
		}
		name := resource.String()
		if !needs(rctl.Log, rctl.Jail) {
			name += ":deny"
		}
		if !needs(rctl.Deny, rctl.Process) {
			name += " (but for deny per process)"
		}
		if needs(rctl.Log, rctl.Jail) || needs(rctl.Deny, rctl.Jail) {
			names = append(names, name)
		}
	}
	return names
}
