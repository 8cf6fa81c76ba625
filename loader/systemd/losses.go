package systemd

import (
	"context"
	"path"
	"strings"

	"corral/rules"
)

// Losses lists what a process no longer has once the rule has moved it from there.
func (h *Host) Losses(ctx context.Context, at Place, rule *rules.Rule) (losses []string) {
	for cgroup := at.Top; cgroup != "/" && !h.UsesSlice(rule); cgroup = path.Dir(cgroup) {
		unit := unitOf(cgroup)
		all, _ := h.propertiesOf(ctx, Place{Unit: unit})
		settings := limitsOf(all).lines()
		for _, setting := range settings {
			if cgroup != at.Top {
				setting += " of " + unit
			}
			if !strings.Contains(setting+" ", "= ") {
				losses = append(losses, setting)
			}
		}
	}
	if isSession(at.Unit) {
		return append(losses, "their session in logind, polkit and the journal")
	}
	return append(losses, "their unit in systemctl status and the journal")
}
