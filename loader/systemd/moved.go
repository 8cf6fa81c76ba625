package systemd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"reflect"

	systemd "github.com/coreos/go-systemd/v22/dbus"

	"corral/loader/cgroupfs"
)

// originOf returns the unit that a process is in, or else the one that it was taken from.
func (h *Host) originOf(at Place) origin {
	if h.InUnit(at) {
		id, _ := h.unified.CgroupID(at.Cgroup)
		return origin{at, id}
	}
	return h.originByID(cmp.Or(cgroupfs.SandboxOrigin(at.Sandbox), originOfScope(at.Unit)))
}

// originByID has only the id of a cgroup that is gone.
func (h *Host) originByID(id uint64) origin {
	if cgroup, err := h.unified.CgroupByID(id); err == nil {
		return origin{Locate(cgroup), id}
	}
	return origin{id: id}
}

// Sandbox returns where in a destination a process from that place keeps its unit's sandbox.
func (h *Host) Sandbox(from Place, destination string) (string, error) {
	if !h.InUnit(from) && (h == nil || from.Sandbox == "") {
		return destination, nil
	}
	return h.unified.CarrySandbox(cmp.Or(from.Sandbox, from.Cgroup), destination, h.originOf(from).id)
}

// Scope returns a cgroup in the user's slice for their processes from that place, once the slice has its
// limits. It returns "" if the account has no slice. End ctx once they have entered.
func (k *Keeper) Scope(ctx context.Context, uid uint32, from Place) (string, error) {
	if k == nil {
		return "", errors.New("only the daemon can put a process in a user's slice")
	}
	s := k.setup.Load()
	k.users.noteSeen(uid)
	if allowed, err := k.allowanceOf(s, uid, ""); allowed == nil {
		return "", err
	}
	if k.DryRun {
		return SliceCgroup(uid), nil
	}
	if slice := k.budgets.member(sliceOf(uid)); slice == nil || slice.id == 0 {
		<-k.updates.request(sliceOf(uid))
	}
	unit := s.originOf(from)
	defer func() { go k.anchor(uid) }()
	return k.scopes.open(ctx, s.unified, uid, unit, func() (settings []systemd.Property) {
		for p, value := range k.ceilingsOver(s, unit) {
			settings = append(settings, p.toBus(value)...)
		}
		return append(settings, ties(unit, k.services.known(unit.Unit))...)
	})
}

// ceilingsOver returns the tightest of a unit's and its slices', but for those of another user's budget.
func (k *Keeper) ceilingsOver(s *setup, from origin) limits {
	found := limits{}
	for cgroup := from.Top; len(cgroup) > 1 && cgroup != userSlice; cgroup = path.Dir(cgroup) {
		if unit := unitOf(cgroup); k.budgets.has(unit) || k.bounds.has(unit) {
			found.tighten(k.updates.files.administratorsLimits(k.ctx, unit).limits)
		} else {
			found.tighten(ceilingsIn(s.unified, cgroup))
		}
	}
	maps.DeleteFunc(found, func(p property, _ amounts) bool { return p.kind < size })
	return found
}

// followOrigins gives moved processes what their units have gained or lost since. One goes back if
// nothing keeps it in a slice any more.
func (k *Keeper) followOrigins() {
	s := k.setup.Load()
	if !s.HasSlices() || k.DryRun || !k.isSettled.Load() {
		return
	}
	k.following.Lock()
	defer k.following.Unlock()
	type route struct {
		home   uint64
		cgroup string
	}
	due := map[route]string{}
	for pid, home := range k.classifier.Moved() {
		cgroups, err := cgroupfs.CgroupsOf(pid)
		r := route{home.CgroupID, cgroupfs.OutsidePauseLeaf(cgroups[0])}
		if err == nil && due[r] == "" {
			due[r], err = k.placeFor(s, s.originByID(r.home), r.cgroup)
		}
		if still, _ := k.classifier.HomeOf(pid); err == nil && due[r] != r.cgroup && still == home {
			err = s.unified.Place(due[r], pid)
		}
		if err != nil && !errors.Is(err, cgroupfs.ErrSuspended) && !errors.Is(err, fs.ErrNotExist) && statOf(pid).PID != 0 {
			k.Log.Error("cannot keep a moved process under the settings of its unit", "pid", pid, "error", err)
		}
	}
}

// placeFor returns where the processes from a unit that are in a cgroup belong.
func (k *Keeper) placeFor(s *setup, from origin, cgroup string) (string, error) {
	at := Locate(cgroup)
	if from.Unit == "" || s.InUnit(at) {
		return cgroup, nil
	}
	if uid, isUsers := ownerOfSlice(path.Base(path.Dir(at.Top))); isUsers && isOwnScope(at.Unit) {
		if why, err := k.keepsOutOfSlice(s, from.Cgroup, uid); why != "" || err != nil {
			return from.Cgroup, err
		}
		if err := k.renewCeilings(s, from, at); err != nil {
			return cgroup, err
		}
	}
	if at.Sandbox != "" {
		cgroup = path.Dir(at.Sandbox)
	}
	return s.unified.CarrySandbox(from.Cgroup, cgroup, from.id)
}

// keepsOutOfSlice says why a user's process in a cgroup is better left there, or "".
func (k *Keeper) keepsOutOfSlice(s *setup, cgroup string, uid uint32) (string, error) {
	if allowed, err := k.allowanceOf(s, uid, ""); allowed == nil {
		return "no rule gives the user a budget", err
	}
	if jail := k.Rules.JailLeft(cgroup, SliceCgroup(uid)); jail != "" {
		return fmt.Sprintf("it would escape the rules of jail:%s", jail), nil
	}
	return "", nil
}

func (k *Keeper) renewCeilings(s *setup, from origin, scope Place) error {
	wanted, has := k.ceilingsOver(s, from), ceilingsIn(s.unified, scope.Top)
	if originOfScope(scope.Unit) != from.id || reflect.DeepEqual(wanted, has) {
		return nil
	}
	var settings []systemd.Property
	maps.Copy(has, wanted)
	for p := range has {
		settings = append(settings, p.toBus(wanted[p])...)
	}
	const runtime = true
	return k.bus.manage(k.ctx, "SetUnitProperties", scope.Unit, runtime, settings).Err
}
