package systemd

import (
	"strings"

	"github.com/godbus/dbus/v5"
)

// state is a unit's ActiveState and SubState, and when it came to that on the monotonic clock.
type state struct {
	active, sub string
	sinceNs     uint64
}

func (s state) hasEnded() bool {
	return s.active == "inactive" || s.active == "failed" || strings.HasPrefix(s.sub, "auto-restart")
}

// hear must not wait for systemd or NSS, since signals are taken in order.
func (k *Keeper) hear(signal *dbus.Signal) {
	switch signal.Name {
	case propertiesOf + ".PropertiesChanged":
		var kind string
		var changed properties
		if dbus.Store(signal.Body, &kind, &changed, new([]string)) != nil {
			return
		}
		if unit := unitAt(signal.Path); kind == busName+".Unit" {
			k.changed(unit, state{
				get[string](changed, "ActiveState"), get[string](changed, "SubState"), 1000 * get[uint64](changed, "StateChangeTimestampMonotonic"),
			})
		} else if kind == busName+".Service" {
			k.leftovers.notePIDs(unit, changed)
			k.noteMainPID(unit, get[uint32](changed, "MainPID"))
		}
	case busName + ".Manager.JobNew":
		var unit string
		if dbus.Store(signal.Body, new(uint32), new(dbus.ObjectPath), &unit) == nil {
			// The earliest word of a login.
			k.checkLimits(unit)
		}
	case busName + ".Manager.Reloading":
		var begins bool
		if dbus.Store(signal.Body, &begins) == nil && !begins {
			go k.survey()
		}
	}
}

func (k *Keeper) changed(unit string, now state) {
	s := k.setup.Load()
	if s.Host == nil || now.active == "" {
		return
	}
	if isService(unit) {
		k.services.noteState(s.Host, unit, now)
	}
	if uid, isManager := ownerOfManager(unit); isManager && !now.hasEnded() {
		go k.anchor(uid)
	} else if now.hasEnded() {
		k.anchors.due.Send()
	}
	k.leftovers.noteState(s.Host, unit, now)
	k.checkLimits(unit)
}

// noteMainPID asks again whose a service is, unless User= says so: its next command may be root's.
func (k *Keeper) noteMainPID(unit string, pid uint32) {
	if get[string](k.services.known(unit), "User") == "" && k.budgets.disown(unit, pid) {
		k.services.refetch(k.Host(), unit)
		k.classifier.Reconsider(unit, []int{int(pid)})
		k.updates.request(unit)
	}
}

// noteSettings follows a change to any unit's.
func (k *Keeper) noteSettings() {
	k.classifier.Reconsider("", nil)
	k.followOrigins()
}

// checkLimits is for whenever a unit's limits may have changed, or be needed.
func (k *Keeper) checkLimits(unit string) {
	if uid, isSlice := ownerOfSlice(unit); isSlice && k.setup.Load().hasSliceRules {
		k.users.noteSeen(uid)
		k.updates.request(unit)
	} else if k.bounds.has(unit) || k.budgets.has(unit) {
		k.updates.request(unit)
	}
}

// survey catches up with what happened while no signal could come, and with changed unit files.
func (k *Keeper) survey() {
	var listed []listedUnit
	if err := k.bus.manage(k.ctx, "ListUnits").Store(&listed); err != nil {
		if k.ctx.Err() == nil {
			k.Log.Error("cannot list systemd's units", "error", err)
		}
		return
	}
	s := k.setup.Load()
	if s.Host == nil {
		return
	}
	for _, unit := range listed {
		now := state{active: unit.ActiveState, sub: unit.SubState}
		if isService(unit.Name) && !now.hasEnded() {
			k.services.refetch(s.Host, unit.Name)
		}
		k.checkLimits(unit.Name)
	}
	for _, unit := range k.updates.files.units() {
		if _, isSlice := ownerOfSlice(unit); isSlice && s.hasSliceRules {
			k.updates.request(unit)
		}
	}
	if !k.DryRun {
		k.leftovers.adopt(k.ctx, s.Host)
		k.noteSettings()
	}
}
