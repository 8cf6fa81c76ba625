package caps

import (
	"errors"
	"io/fs"
	"math"
	"os"
	"strings"
	"time"

	"corral/accounting/internal/failures"
	"corral/accounting/internal/kernel"
	"corral/accounting/internal/table"
	"corral/bpf/account"
	"corral/loader/cgroupfs"
	"corral/loader/hierarchy"
	"corral/rules/rctl"
)

const (
	// onlyCounted is a memory.high that limits nothing, and has the controller enabled.
	onlyCounted = math.MaxInt64
	// A cap that could not be set is tried again, ever more rarely.
	firstCapRetry, lastCapRetry = 200 * time.Millisecond, time.Minute
)

type jailCaps struct {
	id uint32
	controls
}

// CapJails lets the cgroup controllers hold what they can: they are smoother than pauses, and go
// on without the daemon. A jail that they cannot hold is held as a user is.
// It needs the kernel's lock.
func (cs *Controllers) CapJails() {
	defer cs.gauges.LookAtCgroups(cs.table.Load())
	if cs.Options.Set == nil || cs.Options.DryRun {
		return
	}
	countsThreads := cs.table.Load().Any(func(rule rctl.Rule) bool { return rule.Resource == rctl.MaxProc && cs.NeedsPids(rule) })
	cs.failures.Note(failures.Caps, cs.kernel.Hooks.Variables[account.AccountVarAnnouncesThreads].Set(countsThreads))
	wanted := cs.wantedCaps()
	for cgroup, old := range cs.capped {
		if wanted[cgroup].id != old.id {
			cs.controlled.Delete(kernel.SubjectOf(rctl.Jail, old.id))
		}
		if _, replaced := wanted[cgroup]; !replaced {
			delete(cs.capped, cgroup)
			if err := cs.Options.Set(cgroup, hierarchy.Caps{}); !errors.Is(err, fs.ErrNotExist) {
				cs.failures.Note(failures.Caps, err)
			}
		}
	}
	failed := false
	for cgroup, caps := range wanted {
		if cs.capped[cgroup] == caps {
			continue
		}
		err := cs.Options.Set(cgroup, caps.caps())
		if err == nil {
			cs.capped[cgroup] = caps
			cs.controlled.Store(kernel.SubjectOf(rctl.Jail, caps.id), caps.controls)
			continue
		}
		// Whatever it had before is still to be released.
		cs.capped[cgroup] = jailCaps{id: caps.id}
		cs.controlled.Delete(kernel.SubjectOf(rctl.Jail, caps.id))
		if failed = true; caps.controls != (controls{memory: onlyCounted}) && !errors.Is(err, fs.ErrNotExist) {
			cs.failures.Note(failures.Caps, err)
		}
	}
	cs.retryCaps(failed)
}

// retryCaps allows for a cgroup that is still being set up by whoever made it.
func (cs *Controllers) retryCaps(failed bool) {
	if cs.capRetry != nil {
		cs.capRetry.Stop()
	}
	if !failed {
		cs.capRetryDelay = 0
		return
	}
	cs.capRetryDelay = min(max(2*cs.capRetryDelay, firstCapRetry), lastCapRetry)
	cs.capRetry = time.AfterFunc(cs.capRetryDelay, cs.recap)
}

func (cs *Controllers) recap() { cs.kernel.Locked(func() error { cs.CapJails(); return nil }) }

func (cs *Controllers) wantedCaps() map[string]jailCaps {
	t, wanted := cs.table.Load(), map[string]jailCaps{}
	if len(t.Jails) == 0 {
		return wanted
	}
	for rule := range t.IDs {
		if rule.Subject.Kind != rctl.Jail || rule.Per != rctl.Jail {
			continue
		}
		for _, jail := range t.Subjects[rule.Subject] {
			cgroup := cs.jails.Name(jail.Id)
			caps := wanted[cgroup]
			switch mount := cs.jails.Mount; {
			case cs.NeedsPids(rule):
				caps.tasks = tighter(caps.tasks, cs.tasksFor(rule, jail))
			case mount.Version == 1 || !mount.Has(controllerOf(rule.Resource)):
				continue
			case caps.add(rule):
				caps.memory = cs.raised(jail, caps.memory)
			case table.IsSharedMemory(rule):
				caps.memory = tighter(caps.memory, onlyCounted)
			default:
				continue
			}
			if caps.id = jail.Id; cs.mayCap(cgroup) {
				wanted[cgroup] = caps
			}
		}
	}
	return wanted
}

// mayCap reports whether everything in a cgroup may be held: a controller makes no exceptions.
func (cs *Controllers) mayCap(cgroup string) bool {
	if !strings.HasPrefix(cgroup, "/") || cs.kernel.Settings.Scope != 0 && !isWithin(cgroup, cs.Options.OnlyUnder) {
		return false
	}
	for _, exempt := range []int{1, os.Getpid()} {
		if cgroups, err := cgroupfs.CgroupsOf(exempt); err != nil || isWithin(cgroups[cs.jails.Mount.ID], cgroup) {
			return false
		}
	}
	return true
}

func isWithin(cgroup, ancestor string) bool { return strings.HasPrefix(cgroup+"/", ancestor+"/") }
