package cgroup

import (
	"cmp"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"sync/atomic"

	"corral/accounting/containers"
	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/loader/cgroupfs"
	"corral/loader/systemd"
	"corral/rules/rctl"
)

// Slices gives users cgroups of their own, with the settings of Limits.BudgetsOf.
type Slices interface {
	// CgroupsOf returns those of a user or a class. It must not block.
	CgroupsOf(budget systemd.Budget) []string
	// AnyCgroupOf returns one that exists, or "". It must not block.
	AnyCgroupOf(budget systemd.Budget) string
	// UnderMemoryHigh returns those that have that setting from a rule.
	UnderMemoryHigh() []string
	// Update is called when the settings of those budgets have changed, or with none for all.
	Update(budgets ...systemd.Budget)
}

func budgetOf(subject plan.Subject) systemd.Budget {
	return systemd.Budget{OfClass: subject.Kind == account.AccountKindLOGINCLASS, ID: subject.Id}
}

// Jails finds the cgroups of subjects, in one hierarchy. It is safe for concurrent use.
type Jails struct {
	// Mount is nil where no hierarchy is mounted.
	Mount      *cgroupfs.Mount
	Containers *containers.Reader
	// OwnPod is the cgroup of the pod that the daemon runs in, or "".
	OwnPod string
	// HasPods is set once corral-kubernetes is known to describe them.
	HasPods atomic.Bool
	slices  Slices
	tree    atomic.Pointer[plan.Tree]
	cgroups cgroupList
}

// NewJails chooses the hierarchy. slices may be nil.
func NewJails(mounts cgroupfs.Mounts, slices Slices, stateDir string) *Jails {
	j := &Jails{Mount: mounts.Unified(), slices: slices}
	for _, controller := range hook.V1JailControllers {
		j.Mount = cmp.Or(j.Mount, mounts.Owner(controller))
	}
	if j.Mount != nil {
		j.OwnPod = j.Mount.OwnPod()
	}
	pods := containers.PodFilesIn(stateDir)
	j.Containers = containers.NewReader(j.Mount, pods)
	j.HasPods.Store(j.OwnPod != "" || len(pods.All()) > 0)
	j.tree.Store(new(plan.Tree))
	return j
}

// Follow spares List a walk of the hierarchy. The kernel's hooks must be attached.
func (j *Jails) Follow(k *hook.Kernel) { j.cgroups.kernel = k }

// List returns the hierarchy as it is now, as deep as it has accounts.
func (j *Jails) List() plan.Tree {
	paths := j.cgroups.read(j.Mount)
	all := j.Containers.All(paths)
	var node []string
	if j.OwnPod != "" {
		for _, cgroup := range paths {
			if cgroup == j.OwnPod || j.Containers.IsNodeUnit(cgroup) {
				node = append(node, cgroup)
			}
		}
		maps.DeleteFunc(paths, func(_ uint32, cgroup string) bool {
			return slices.ContainsFunc(node, func(spared string) bool { return cgroupfs.IsWithin(cgroup, spared) })
		})
	}
	tree := plan.NewTree(paths, all)
	tree.Node, tree.HasPods = node, j.HasPods.Load()
	j.tree.Store(&tree)
	return tree
}

// Describe tells a host what cgroups there are now, and which of them init and the daemon are in.
func (j *Jails) Describe(host *plan.Host) {
	if host.Tree = j.List(); j.Mount == nil {
		return
	}
	host.Spared = slices.Clone(host.Node)
	for _, pid := range []int{1, os.Getpid()} {
		cgroups, err := cgroupfs.CgroupsOf(pid)
		host.Spared, host.SetsCgroups = append(host.Spared, cgroups[j.Mount.ID]), host.SetsCgroups && err == nil
	}
}

// Name returns a cgroup's path, or "" if it is gone.
func (j *Jails) Name(id uint32) string {
	if id == plan.RootCgroup {
		return plan.HostJail
	}
	if cgroup, known := j.tree.Load().Paths[id]; known {
		return cgroup
	}
	return j.List().Paths[id]
}

// ShownName is Name, or the name of its container.
func (j *Jails) ShownName(id uint32) string {
	cgroup := j.Name(id)
	return cmp.Or(j.tree.Load().ContainerName(cgroup), cgroup)
}

// ContainerAround returns the name of the container or pod that a cgroup is in, or lately was, or "".
func (j *Jails) ContainerAround(cgroup string) string {
	for ; strings.HasPrefix(cgroup, "/") && cgroup != "/"; cgroup = path.Dir(cgroup) {
		if c := j.Containers.Of(cgroup); c != nil && c.Name != "" && !c.IsInPod() {
			return c.Name
		}
	}
	return ""
}

// Within returns the id of a cgroup, and of all below it.
func (j *Jails) Within(top uint32) (ids []uint32) {
	paths := j.List().Paths
	for id, cgroup := range paths {
		if paths[top] != "" && cgroupfs.IsWithin(cgroup, paths[top]) {
			ids = append(ids, id)
		}
	}
	return ids
}

// Find is Name without reading the hierarchy. The root is "/".
func (j *Jails) Find(id uint32) string {
	if j.Mount == nil {
		return ""
	} else if plan.IsNamespace(plan.SubjectOf(rctl.Jail, id)) {
		return j.tree.Load().Paths[id]
	}
	cgroup, _ := j.Mount.CgroupByID(uint64(id))
	return strings.TrimSuffix(cgroup, " (deleted)")
}

// CgroupsOf returns the v2 cgroups that a subject has to itself.
func (j *Jails) CgroupsOf(subject plan.Subject) []string {
	switch {
	case j.Mount == nil || j.Mount.Version == 1 || subject.Kind == account.AccountKindPROCESS:
	case subject.Kind != account.AccountKindJAIL:
		if j.slices != nil {
			return j.slices.CgroupsOf(budgetOf(subject))
		}
	case plan.IsNamespace(subject):
		return j.tree.Load().PodsOf(subject.Id)
	case subject.Id != plan.RootCgroup:
		if cgroup := j.Name(subject.Id); cgroup != "" {
			return []string{cgroup}
		}
	}
	return nil
}

// IDsOf returns those of them that exist, by their ids.
func (j *Jails) IDsOf(subject plan.Subject) map[uint32]string {
	ids := map[uint32]string{}
	for _, cgroup := range j.CgroupsOf(subject) {
		if id, err := j.Mount.CgroupID(cgroup); err == nil {
			ids[uint32(id)] = cgroup
		}
	}
	return ids
}

// Use reads what the memory controller counts in them, less what the kernel can drop.
func (j *Jails) Use(subject plan.Subject, resource rctl.Resource) (use int64, counted bool) {
	for _, cgroup := range j.CgroupsOf(subject) {
		own, has := j.Mount.UseOf(cgroup, resource.Info().CgroupFile)
		use, counted = use+int64(own), counted || has
	}
	return use, counted
}
