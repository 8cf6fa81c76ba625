package systemd

import (
	"context"
	"path"
	"reflect"
	"strings"
)

// Losses lists what a process no longer has once it is moved from there.
func (h *Host) Losses(ctx context.Context, at Place) (losses []string) {
	for cgroup := at.Top; cgroup != "/"; cgroup = path.Dir(cgroup) {
		unit := path.Base(cgroup)
		all, _ := h.propertiesOf(ctx, Place{Unit: strings.TrimPrefix(unit, "_")})
		settings := limitsOf(all).lines()
		if policy := get[string](all, "DevicePolicy"); policy != "auto" && policy != "" {
			settings = append(settings, "DevicePolicy="+policy)
		}
		for _, name := range []string{"DeviceAllow", "IPAddressDeny", "SocketBindDeny"} {
			if list := reflect.ValueOf(all[name].Value()); list.Kind() == reflect.Slice && list.Len() > 0 {
				settings = append(settings, name)
			}
		}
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
