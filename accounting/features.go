package accounting

import (
	"errors"

	"corral/internal/feature"
)

// Features says which parts of accounting this kernel allows.
func (e *Engine) Features() []feature.Feature {
	e.mu.Lock()
	defer e.mu.Unlock()
	const needsTrampolines = "use a kernel that allows fentry and fmod_ret programs (on arm64, Linux 6.4 or newer)"
	refusal := func(groups ...*hookGroup) error {
		for _, group := range groups {
			if err := e.hooks.refusal(group); err != nil {
				return err
			}
		}
		return nil
	}
	unless := func(works bool, why string) error {
		if works {
			return nil
		}
		return errors.New(why)
	}
	describe := func(name string, err error, works, lost, remedy string) feature.Feature {
		if err == nil {
			return feature.Feature{Name: name, Detail: works}
		}
		return feature.Feature{Name: name, Degraded: true, Detail: brief(err) + ": " + lost, Remedy: remedy}
	}
	jailHierarchy := ""
	if e.jails.mount != nil {
		jailHierarchy = e.jails.mount.Name()
	}
	return []feature.Feature{
		describe("process_accounting", refusal(taskHooks),
			"processes are followed through fork, setuid and reaping",
			"zombies are not counted, and a setuid is seen at the next exec or measurement", needsTrampolines),
		describe("object_accounting", refusal(sysvHooks, ptyHooks, dumpHooks),
			"SysV objects, ptys and core dumps are counted as they are made",
			"SysV objects and ptys are at best found by scanning, nsemop and coredumpsize read 0, and rules on them are refused", needsTrampolines),
		describe("map_iterators", refusal(mapWalkers),
			"classes follow their members, and objects that no hook saw are counted",
			"rules on classes other than default are refused, SysV objects and ptys that no hook saw read 0, and departed users are not cleared from a full map",
			"use a kernel that allows iter/bpf_map_elem programs"),
		describe("deny_hooks", refusal(forkHooks, fileHooks, growthHooks, mlockHooks, sysvDenyHooks, messageHooks, ptyDenyHooks),
			"deny fails the call that would pass the amount",
			"deny is refused where it would have to fail a call, and so are rules on openfiles", needsTrampolines),
		describe("rlimits", unless(mayChangeRlimits(), "the daemon lacks CAP_SYS_RESOURCE"),
			"deny also sets the rlimits that Linux has",
			"deny is refused for memorylocked and coredumpsize, and does not stop dup or mremap", "grant the daemon CAP_SYS_RESOURCE"),
		describe("memory_and_rates", errors.Join(refusal(residentHooks, mappingHooks, runtimeHooks, storageHooks),
			unless(countsIO(), "this kernel does not count the I/O of tasks")),
			"memory, CPU time and I/O are watched as they are used",
			"rules on the resource concerned are refused", "use a kernel with tracepoints and CONFIG_TASK_IO_ACCOUNTING"),
		describe("jails", unless(e.jails.mount != nil, "no cgroup hierarchy is mounted"),
			"a jail is a cgroup of the "+jailHierarchy+" hierarchy",
			"jail rules are refused", "mount cgroup2 and restart the daemon"),
	}
}
