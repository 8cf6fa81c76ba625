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
func tryTemplates(tx *Transaction) {
	if tx.Additive {
		return
	}
	places := slices.SortedFunc(maps.Keys(tx.Layout.Templates), func(a, b cgroupfs.Place) int {
		return cmp.Or(a.Hierarchy-b.Hierarchy, strings.Compare(a.Cgroup, b.Cgroup))
	})
	for _, at := range places {
		mount, template := tx.Mounts.ByID(at.Hierarchy), tx.Layout.Templates[at]
		scratch := path.Join(tx.Layout.Root, fmt.Sprintf("%strial-%d", cgconfig.ReservedPrefix, os.Getpid()))
		var parents []*Node
		for _, parent := range cgroupfs.AncestorsOf(scratch)[1:] {
			parents = append(parents, tx.Layout.GroupAt(mount, parent, template.At))
		}
		Converge(tx, parents)
		if err := tx.Enable(mount, cgroupfs.AncestorsOf(scratch), template.Controllers); err != nil {
			tx.Diagnostics.Errorf(template.At, "%v", err)
		} else if !tx.Dry {
			tryTemplate(tx, mount, scratch, template)
		}
	}
}

func tryTemplate(tx *Transaction, mount *cgroupfs.Mount, scratch string, template *Blueprint) {
	trial := tx.Trial()
	sample := &Blueprint{At: template.At, Devices: template.Devices, Settings: template.Settings}
	for _, w := range template.Writes {
		// Whether these are accepted depends on the real parent and siblings.
		if !strings.Contains(w.File, "exclusive") && !strings.Contains(w.File, ".rt_") && w.File != "cpuset.cpus.partition" && w.File != "cgroup.type" {
			sample.Writes = append(sample.Writes, w)
		}
	}
	Converge(trial, []*Node{{Blueprint: sample, Mount: mount, Cgroup: scratch}})
	_ = mount.RemoveIfEmpty(scratch)
	for _, d := range trial.Diagnostics {
		// The scratch group's cpuset may clash with an exclusive one, which says nothing of the template.
		if d.Position != template.At || trial.Failed() {
			d.Cause = strings.ReplaceAll(d.Cause, mount.Path(scratch)+"/", "")
			tx.Diagnostics = append(tx.Diagnostics, d)
		}
	}
}
