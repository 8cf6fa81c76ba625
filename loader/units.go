package loader

import (
	"corral/bpf/classify"
	"corral/internal/pins"
	"corral/loader/systemd"
)

// unitsSide is the classifier as package systemd sees it.
type unitsSide struct{ *Classifier }

func (u unitsSide) Reconsider(unit string, pids []int) {
	u.mover.ForgetUnit(unit, func() {
		if len(pids) > 0 {
			u.workers.Go(func() { u.matchAgain(pids) })
		}
	})
}

func (u unitsSide) Moved() map[int]systemd.Home {
	moved := map[int]systemd.Home{}
	pids, _ := pins.Keys[uint32](u.kernel.Table(classify.ClassifyMapHomes))
	for _, pid := range pids {
		if home, found := u.HomeOf(int(pid)); found {
			moved[int(pid)] = home
		}
	}
	return moved
}

func (u unitsSide) HomeOf(pid int) (systemd.Home, bool) {
	home, found := u.kernel.HomeOf(uint32(pid))
	return systemd.Home{CgroupID: home.CgroupId, LeftNs: home.LeftNs}, found
}

func (u unitsSide) Exempt(pid int) error { return u.Stick(pid, StickySelf) }
