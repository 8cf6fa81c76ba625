package plan

import (
	"path"
	"regexp"
	"slices"
	"strings"

	"corral/accounting/containers"
	"corral/loader/cgroupfs"
	"corral/rules/rctl"
)

var unitName = regexp.MustCompile(`\.(service|scope|slice|socket|mount|swap)$`)

// Tree is the hierarchy of jails at one moment. It is never changed.
type Tree struct {
	// Paths has each cgroup's by its id, and a made-up one for each namespace.
	Paths map[uint32]string
	// Containers are by path.
	Containers map[string]*containers.Container
	// Node has the cgroups of the kubelet, the runtime and the daemon's pod, where it runs in one. Paths lacks them.
	Node []string
	// HasPods says that pods' annotations are known, so that any new cgroup may bring rules.
	HasPods bool
	// namespaces has the jail of each pod's, by the pod's path.
	namespaces map[string]uint32
	// named counts the containers of each name, since two engines can give the same.
	named map[string]int
}

// NewTree keeps both maps, and adds the namespaces to them.
func NewTree(paths map[uint32]string, all map[string]*containers.Container) Tree {
	t := Tree{Paths: paths, Containers: all, named: make(map[string]int, len(all))}
	t.addNamespaces()
	for _, c := range all {
		t.named[c.Name]++
	}
	return t
}

// ContainerName returns what only that cgroup's container or pod is called, or "".
func (t Tree) ContainerName(cgroup string) string {
	if c := t.Containers[cgroup]; c != nil && t.named[c.Name] == 1 {
		return c.Name
	}
	return ""
}

// isPatternName reports whether a name is for any number of jails.
func isPatternName(name string) bool {
	return strings.HasSuffix(name, "*") || containers.IsSelector(name)
}

// MayNameContainers reports whether a rule can be for one that the kernel would not know by its cgroup.
func (p *Plan) MayNameContainers() bool {
	return slices.ContainsFunc(p.List, func(rule rctl.Rule) bool {
		name := rule.Subject.Name
		return rule.Subject.Kind == rctl.Jail && containers.MayName(name) && !unitName.MatchString(name)
	})
}

// Find returns the cgroups that a jail's name means, in order of id. One that lies in another
// match is left out: a container cannot name itself into a second total.
func (t Tree) Find(name string) (ids []uint32) {
	for id, cgroup := range t.Paths {
		if t.IsJail(name, cgroup) {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids
}

// IsJail is the same for one cgroup.
func (t Tree) IsJail(name, cgroup string) bool {
	matches := func(cgroup string) bool { return t.matches(name, cgroup) }
	return matches(cgroup) && !slices.ContainsFunc(cgroupfs.AncestorsOf(cgroup), matches)
}

// matches reports whether a name is a cgroup's path, its systemd unit or its container.
func (t Tree) matches(name, cgroup string) bool {
	if is := t.Containers[cgroup].Is(name); is || containers.IsSelector(name) {
		return is
	}
	if cgroup == "/" {
		return name == HostJail || name == "/"
	}
	if t.Containers[cgroup] != nil && containers.IsOfKubernetes(cgroup[1:]) {
		return false
	}
	prefix, wildcard := rctl.Subject{Kind: rctl.Jail, Name: name}.Wildcard()
	equal := func(text, want string) bool { return text == want }
	if wildcard {
		name, equal = prefix, strings.HasPrefix
	} else if name != "/" {
		name = strings.TrimSuffix(name, "/")
	}
	if equal(cgroup[1:], strings.TrimPrefix(name, "/")) {
		return true
	}
	if strings.Contains(name, "/") {
		return false
	}
	base := path.Base(cgroup)
	if (equal(base, name) || equal(base, name+".service")) && unitName.MatchString(base) {
		return true
	}
	return cgroupfs.IsContainerNamed(cgroup, name)
}
