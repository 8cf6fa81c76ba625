package loader

import (
	"errors"
	"fmt"
	"slices"

	"corral/loader/cgroupfs"
	"corral/loader/matcher"
	"corral/rules"
	"corral/rules/source"
)

// Install makes these the rules, all at once; after an error the old ones still hold. Scan
// applies them to the processes that are already running.
func (c *Classifier) Install(bound *rules.Bound, mounts cgroupfs.Mounts, ds *source.Diagnostics) error {
	c.installing.Lock()
	defer c.installing.Unlock()
	table := bound.Compile()
	next, err := matcher.NewPlan(c.kernel.Generation()+1, bound, table, mounts, c.options.Units.Host(), ds)
	if err != nil {
		return err
	}
	onlyUnder, err := scopeID(mounts, c.options.OnlyUnder)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(next.Ordered, (*matcher.Rule).UsesSlice) {
		if err := c.mover.PrepareHolds(); err != nil {
			return err
		}
	}
	settings, err := c.kernel.Stage(next, table)
	if err != nil {
		return err
	}
	if err := c.guardPrograms(next); err != nil {
		return errors.Join(err, c.kernel.Unstage())
	}
	for uid, gids := range c.options.Accounts.FollowedGroups() {
		c.kernel.TeachMembership(next, uid, gids, c.reports)
	}
	settings.OnlyUnder = onlyUnder
	if err := c.kernel.Commit(next, settings); err != nil {
		c.options.Log.Error("cannot clear away the previous rules", "error", err)
	}
	c.mover.RequestSweep()
	return nil
}

func scopeID(mounts cgroupfs.Mounts, cgroup string) (uint64, error) {
	if cgroup == "" {
		return 0, nil
	}
	unified := mounts.Unified()
	if unified == nil {
		return 0, errors.New("--only-under names a v2 cgroup, and no cgroup2 filesystem is mounted")
	}
	id, err := unified.CgroupID(cgroup)
	if err != nil {
		return 0, fmt.Errorf("--only-under: %w", err)
	}
	return id, nil
}
