package hierarchy

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"path"
	"slices"
	"strings"

	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
)

// tryTemplates applies each template to a scratch group, so that a value which the kernel
// refuses is reported now and not at some user's login.
func tryTemplates(tx *transaction) {
	if tx.additive {
		return
	}
	places := slices.SortedFunc(maps.Keys(tx.layout.templates), func(a, b cgroupfs.Place) int {
		return cmp.Or(a.Hierarchy-b.Hierarchy, strings.Compare(a.Cgroup, b.Cgroup))
	})
	for _, at := range places {
		mount, template := tx.mounts.ByID(at.Hierarchy), tx.layout.templates[at]
		scratch := path.Join(tx.layout.root, fmt.Sprintf("%strial-%d", cgconfig.ReservedPrefix, os.Getpid()))
		var parents []*node
		for _, parent := range cgroupfs.AncestorsOf(scratch)[1:] {
			parents = append(parents, tx.layout.groupAt(mount, parent, template.at))
		}
		converge(tx, parents)
		if err := tx.enable(mount, cgroupfs.AncestorsOf(scratch), template.controllers); err != nil {
			tx.diagnostics.Errorf(template.at, "%v", err)
		} else if !tx.dry {
			tryTemplate(tx, mount, scratch, template)
		}
	}
}

func tryTemplate(tx *transaction, mount *cgroupfs.Mount, scratch string, template *blueprint) {
	trial := tx.trial()
	sample := &blueprint{at: template.at, devices: template.devices, settings: template.settings}
	for _, w := range template.writes {
		// Whether these are accepted depends on the real parent and siblings.
		if !strings.Contains(w.File, "exclusive") && !strings.Contains(w.File, ".rt_") && w.File != "cpuset.cpus.partition" && w.File != "cgroup.type" {
			sample.writes = append(sample.writes, w)
		}
	}
	converge(trial, []*node{{blueprint: sample, mount: mount, cgroup: scratch}})
	_ = mount.RemoveIfEmpty(scratch)
	for _, d := range trial.diagnostics {
		// The scratch group's cpuset may clash with an exclusive one, which says nothing of the template.
		if d.Position != template.at || trial.failed() {
			d.Cause = strings.ReplaceAll(d.Cause, mount.Path(scratch)+"/", "")
			tx.diagnostics = append(tx.diagnostics, d)
		}
	}
}
