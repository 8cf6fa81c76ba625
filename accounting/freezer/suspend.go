package freezer

import (
	"errors"
	"maps"
	"os"
	"path"
	"slices"

	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/loader/cgroupfs"
	"corral/rules/rctl"
)

// A suspension is a pause that only the end of its rule ends: no signal, no guard and no stop of the daemon.

// ResumeAll releases what an earlier daemon with that pin directory suspended.
func ResumeAll(pinDir string) error {
	return cgroupfs.DissolveLeaves(cgroupfs.SuspensionTag+cgroupfs.TagOf(pinDir), "/")
}

func (f *Freezer) suspensionOf(finder hook.Finder, process *hook.Sample) (hook.Event, bool) {
	p := f.kernel.Plan()
	covers := p.Covers(finder.Of(process), rctl.PCPU)
	i := slices.IndexFunc(covers, func(c plan.Cover) bool { return c.Rule.Suspends() })
	if i < 0 || process.Identity.Exempt || !p.Suspends {
		return hook.Event{}, false
	}
	jails := process.Owner.Path()
	return hook.Event{
		Kind: account.AccountEventKindEVENT_MATCH, Rule: p.IDs[covers[i].Rule], Subject: covers[i].Subject,
		Identity: process.Identity, Ruid: process.Owner.Uid, Jail: jails[len(jails)-1],
	}, true
}

// Suspend stops a process if a rule says so, and tells of that. It returns the name of the process's leaf, or "".
func (f *Freezer) Suspend(process *hook.Identity, tell func(hook.Event)) string {
	f.suspensionsMu.Lock()
	defer f.suspensionsMu.Unlock()
	sample, alive := f.kernel.LiveProcess(process)
	event, isDue := hook.Event{}, false
	if alive {
		event, isDue = f.suspensionOf(f.kernel.Finder(), sample)
	}
	if !isDue || !f.openSuspender() {
		return ""
	}
	cgroupfs.MaySuspend.Store(true)
	leaf, inside, err := "", false, os.ErrNotExist
	// It may be moved meanwhile.
	for attempt := 0; attempt < 3 && errors.Is(err, os.ErrNotExist) && f.kernel.IsAlive(process); attempt++ {
		if leaf, inside, err = f.suspender.LeafFor(int(process.Pid)); err == nil && !inside {
			f.suspended[leaf], err = true, f.suspender.Freeze(leaf, int(process.Pid))
		}
	}
	if err == nil && !inside {
		tell(event)
	} else if f.kernel.IsAlive(process) {
		f.kernel.Failures.Note(hook.FailedPause, err)
	}
	return path.Base(leaf)
}

// openSuspender needs the lock. It takes over the leaves of the previous daemon.
func (f *Freezer) openSuspender() bool {
	if f.suspender == nil {
		opened, err := cgroupfs.OpenFreezer(cgroupfs.SuspensionTag + f.tag)
		if f.kernel.Failures.Note(hook.FailedPause, err); err != nil {
			return false
		}
		f.suspender, f.suspended = opened, map[string]bool{}
		for _, leaf := range opened.Leaves(f.under) {
			f.suspended[leaf] = true
		}
	}
	return true
}

// ReviewSuspensions suspends every process that a rule says, and resumes the others. It reports whether there were any.
func (f *Freezer) ReviewSuspensions(tell func(hook.Event)) (resumed bool) {
	f.suspensionsMu.Lock()
	p := f.kernel.Plan()
	if !p.Suspends && !p.Inherited && (cgroupfs.MaySuspend.Swap(false) || f.suspender != nil) {
		f.kernel.Failures.Note(hook.FailedPause, cgroupfs.DissolveLeaves(cgroupfs.SuspensionTag+f.tag, f.under))
		resumed = f.suspender != nil
		f.closeSuspender()
	}
	isOpen := p.Suspends && f.openSuspender()
	before := slices.Collect(maps.Keys(f.suspended))
	f.suspensionsMu.Unlock()
	if !isOpen {
		return resumed
	}

	var due []hook.Identity
	finder, kept := f.kernel.Finder(), map[string]bool{}
	if err := f.kernel.Pass(func(process *hook.Sample) {
		if _, isDue := f.suspensionOf(finder, process); isDue {
			due = append(due, process.Identity)
		}
	}); err != nil {
		f.kernel.Failures.Note(hook.FailedPause, err)
		return false
	}
	for i := range due {
		kept[f.Suspend(&due[i], tell)] = true
	}
	f.suspensionsMu.Lock()
	defer f.suspensionsMu.Unlock()
	for _, leaf := range before {
		if !kept[path.Base(leaf)] && f.suspended[leaf] {
			delete(f.suspended, leaf)
			resumed = resumed || !f.suspender.IsEmpty(leaf)
			f.kernel.Failures.Note(hook.FailedPause, f.suspender.Dissolve(leaf))
		}
	}
	return resumed
}

func (f *Freezer) closeSuspender() {
	if f.suspender != nil {
		f.suspender.Close()
	}
	f.suspender, f.suspended = nil, nil
}
