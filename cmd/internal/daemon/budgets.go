package daemon

import (
	"context"
	"reflect"

	"corral/accounting/events"
	"corral/accounting/plan"
	"corral/loader/systemd"
	"corral/rules"
	"corral/rules/source"
)

// placing is the rules that the classifier has: those of cgrules.conf, and one for each subject that rctl gives cgroups.
type placing struct {
	bound     *rules.Bound
	forLimits plan.Placing
}

// placingForLimits is empty on a host that has no slices.
func (d *daemon) placingForLimits() plan.Placing {
	if wanted := d.limits.Plan().Placing(); d.units.Host().HasSlices() && (len(wanted.Users) > 0 || d.files.Load().Rules.HasSlices()) {
		return wanted
	}
	return plan.Placing{}
}

// placeForLimits gives the classifier what the rctl rules now ask of it, and reports whether that is new.
// It needs the lock changing.
func (d *daemon) placeForLimits() bool {
	wanted := d.placingForLimits()
	if reflect.DeepEqual(wanted, d.placing.Load().forLimits) {
		return false
	}
	err := d.installWith(d.files.Load(), wanted, new(source.Diagnostics))
	if err != nil {
		d.Log.Error("cannot give users the cgroups that their limits ask for; pauses hold them", "error", err)
	}
	return err == nil
}

// placeAgain returns when processes are where the rctl rules need them.
func (d *daemon) placeAgain(ctx context.Context) {
	if !d.units.Host().HasSlices() && d.resumptions.Load() == d.limits.Resumptions() {
		return
	}
	d.changing.Lock()
	defer d.changing.Unlock()
	if now := d.limits.Resumptions(); d.resumptions.Swap(now) != now || d.placeForLimits() {
		d.scan(ctx)
	}
}

// followLimits is for the changes that nobody waits for, such as the end of a timed rule.
func (d *daemon) followLimits(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-d.replanned:
			d.placeAgain(ctx)
		}
	}
}

// limitsSide is accounting as package systemd sees it.
type limitsSide struct{ *daemon }

func (l limitsSide) BudgetsOf(uid uint32, groups []uint32, cgroup string) map[systemd.Budget]systemd.Terms {
	return l.limits.BudgetsOf(uid, groups, cgroup)
}

func (l limitsSide) JailLeft(from, to string) string { return l.limits.Plan().JailLeft(from, to) }

func (d *daemon) reportHit(c systemd.Ceiling, cgroup string, count uint64) {
	d.limits.Reporter.Report(events.Event{Rule: c.Rule, RUID: c.UID, EUID: c.UID, Jail: cgroup, Usage: c.Usage, Count: count, Setting: c.Setting})
}
