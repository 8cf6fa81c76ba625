package plan

import (
	"fmt"
	"maps"
	"path"
	"slices"

	"corral/accounting/containers"
	"corral/loader/cgroupfs"
	"corral/rules/rctl"
)

// namespaceBit is NAMESPACE_BIT of bpf/account/maps.h, and in the id of a namespace's jail. The kernel numbers cgroups below it.
const namespaceBit = 1 << 31

// IsNamespace reports whether a subject is the jail of a Kubernetes namespace, which has no cgroup of its own.
func IsNamespace(subject Subject) bool {
	return rctl.Kind(subject.Kind) == rctl.Jail && subject.Id&namespaceBit != 0
}

func (t *Tree) addNamespaces() {
	pods := map[string][]string{}
	for _, cgroup := range t.Paths {
		if name := t.Containers[cgroup].Namespace(); name != "" {
			pods[name] = append(pods[name], cgroup)
		}
	}
	t.namespaces = map[string]uint32{}
	for _, name := range slices.Sorted(maps.Keys(pods)) {
		// By its name, so that it keeps its totals from one daemon to the next.
		id := hashOf(name) | namespaceBit
		for t.Paths[id] != "" {
			id = (id + 1) | namespaceBit
		}
		t.Paths[id], t.Containers["/"+name] = "/"+name, &containers.Container{Name: name}
		for _, pod := range pods[name] {
			t.namespaces[pod] = id
		}
	}
}

// PodsOf returns the cgroups of a namespace's pods.
func (t Tree) PodsOf(namespace uint32) (pods []string) {
	for pod, id := range t.namespaces {
		if id == namespace {
			pods = append(pods, pod)
		}
	}
	slices.Sort(pods)
	return pods
}

// jailsAround returns the paths of those that a cgroup's processes are in. It mirrors find_owner() of bpf/account/owners.c.
func (t Tree) jailsAround(cgroup string) (jails []string) {
	for _, above := range append(cgroupfs.AncestorsOf(cgroup), cgroup) {
		if id, isPod := t.namespaces[above]; isPod {
			jails = append(jails, t.Paths[id])
		}
		jails = append(jails, above)
	}
	return jails
}

// PodNamespaces has the jail of each pod's namespace, if a rule names that.
func (p *Plan) PodNamespaces() map[uint32]uint32 {
	byPod := map[uint32]uint32{}
	for id, cgroup := range p.Paths {
		if namespace := p.namespaces[cgroup]; p.Jails[namespace] != "" {
			byPod[id] = namespace
		}
	}
	return byPod
}

// onPods stands for the cgroup in the Enforcer of a Pool.
const onPods = "its pods"

// Pool is what the controllers of a namespace's pods are to hold between them.
type Pool struct {
	Limits CgroupLimits
	Pods   []string
}

// giveToPods is giveToCgroup for a namespace.
func (p *Plan) giveToPods(cover Cover, resource rctl.Resource, amount uint64, holds bool) {
	id := cover.Subject.Id
	if _, has := p.Pools[id]; !has {
		p.Pools[id] = Pool{CgroupLimits{}, p.PodsOf(id)}
	}
	if p.Pools[id].Limits.tighten(resource, amount); holds {
		p.jailEnforcers[cover] = p.enforcers[cover.Rule].withCgroup(cover.Rule, onPods)
	}
}

// addAnnotations comes last, so that a tenant's rule neither takes the room of another nor has the plan refused.
func (p *Plan) addAnnotations(host *Host) {
	var pods []uint32
	for id, cgroup := range p.Paths {
		if c := p.Containers[cgroup]; c != nil && len(c.Limits) > 0 {
			pods = append(pods, id)
		}
	}
	slices.Sort(pods)
	for _, id := range pods {
		pod, jail := p.Containers[p.Paths[id]], SubjectOf(rctl.Jail, id)
		for _, rule := range pod.Limits {
			limits, isNew := p.Limits[KeyOf(jail, rule.Resource)], p.IDs[rule] == 0
			_, err := host.Admit(rule)
			if slices.ContainsFunc(limits, func(l Limit) bool { return l.Rule == p.IDs[rule] }) {
				continue
			} else if len(limits) >= MaxLimits {
				err = fmt.Errorf("the pod has %d rules on %v", MaxLimits, rule.Resource)
			}
			if err != nil {
				p.RefusedAnnotations[cgroupfs.PodUID(p.Paths[id])] = fmt.Sprintf("%v:%v: %v", rule.Resource, rule.Action, err)
				continue
			}
			if p.Jails[id] = pod.Name; !slices.Contains(p.Subjects[rule.Subject], jail) {
				p.Subjects[rule.Subject] = append(p.Subjects[rule.Subject], jail)
			}
			if p.add(rule, host, []Subject{jail}); isNew {
				p.Annotated = append(p.Annotated, rule)
			}
		}
	}
}

// WhyNoJail is for a name that Find has nothing for.
func (t Tree) WhyNoJail(name string) string {
	isNamed := func(cgroup string) bool {
		return t.matches(name, cgroup) || cgroupfs.IsWithin(path.Join("/", name), cgroup)
	}
	if !isPatternName(name) && slices.ContainsFunc(t.Node, isNamed) {
		return "the kubelet, the runtime and Corral's own pod are never limited"
	}
	return NoSuchJail
}
