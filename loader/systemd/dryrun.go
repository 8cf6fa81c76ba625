package systemd

import (
	"context"
	"path"

	"corral/loader/cgroupfs"
	"corral/rules"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

// WarnIfBelowUse warns of each user's slice that uses more than these files would allow it.
func (k *Keeper) WarnIfBelowUse(set rules.Set, bound *rules.Bound, config *cgconfig.Config, mounts cgroupfs.Mounts, root string, ds *source.Diagnostics) {
	if k == nil {
		return
	}
	s := k.newSetup(set, bound, config, mounts, root)
	if !s.hasSliceRules {
		return
	}
	ctx, cancel := context.WithTimeout(k.ctx, patience)
	defer cancel()
	for _, cgroup := range s.unified.Children(userSlice) {
		uid, isUsers := ownerOfSlice(path.Base(cgroup))
		if !isUsers {
			continue
		}
		rule, values, _, _ := k.users.sliceRule(ctx, s, uid)
		if rule == nil {
			continue
		}
		wanted := s.tree.forSlice(rule, values)
		for _, p := range knownProperties {
			if amount, isSet := wanted[p][""]; isSet && (p.kind == size || p.kind == tasks) {
				s.unified.WarnIfBelowUse(SliceCgroup(uid), p.file, amount, rule.Position, ds)
			}
		}
	}
}
