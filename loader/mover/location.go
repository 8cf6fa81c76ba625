package mover

import (
	"errors"
	"io/fs"

	"corral/bpf/classify"
	"corral/loader/matcher"
	"corral/loader/systemd"
	"corral/rules"
)

const maxLocations = 4096

// location is what a process's cgroups mean to the rules, with their place among systemd's units.
type location struct {
	matcher.CgroupFacts
	place systemd.Place
}

// locate finds out what the process's present cgroups mean to --leave and to ignore rules,
// and tells the kernel where that spares a wake-up or lets an express thread make the next move.
func (m *Mover) locate(p *matcher.Plan) *location {
	here := m.decision.Position
	found, known := m.locations[here]
	if !known {
		if len(m.locations) >= maxLocations {
			clear(m.locations)
		}
		found = m.examine(p, here)
		m.locations[here] = found
	}
	// The kernel's map evicts, and then an exec that an express thread could have served comes here.
	if found.Leave || found.InUnit || m.decision.Cause == classify.ClassifyCauseCAUSE_EXEC || !known || len(p.Filters) > 0 && isOpen(&m.decision) {
		key, value := classify.ClassifyCgroupFactsKey{Position: here, Generation: uint64(p.Generation)}, found.CgroupFacts
		if err := m.kernel.Table(classify.ClassifyMapOrigins).Put(&key, &value); err != nil {
			m.reports.Warn("cannot describe a cgroup to the kernel", "error", err)
		}
	}
	return found
}

func (m *Mover) examine(p *matcher.Plan, here matcher.Position) *location {
	found := &location{}
	if len(m.options.Leave) == 0 && len(p.Filters) == 0 && p.Systemd == nil {
		return found
	}
	var cgroups []string
	for slot, mount := range p.Mounts {
		// A cgroup that is gone holds the process no longer.
		if cgroup, err := mount.CgroupByID(here.CgroupIds[slot]); err == nil {
			if cgroups = append(cgroups, cgroup); slot == p.Unified {
				found.place = systemd.Locate(cgroup)
			}
		} else if errors.Is(err, fs.ErrPermission) {
			m.reports.Warn("without CAP_DAC_READ_SEARCH, units, --leave and ignore rules protect no cgroup", "error", err)
		}
	}
	found.Leave, found.InUnit = m.options.Leave.Covering(cgroups...) != "", p.Systemd.InUnit(found.place) || p.Systemd != nil && found.place.Sandbox != ""
	for bit, filter := range p.Filters {
		if rules.FilterCovers(filter, cgroups) {
			found.Filters |= 1 << bit
		}
	}
	return found
}
