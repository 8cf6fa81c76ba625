package plan

import (
	"fmt"
	"slices"
	"testing"

	"corral/accounting/containers"
	"corral/rules/rctl"
)

// hostWithPods has the pods 10 and 11 of shop, and 12 of blog. The first has that annotation.
func hostWithPods(t *testing.T, annotation string) *Host {
	paths, all := map[uint32]string{RootCgroup: "/", 2: "/kubepods"}, map[string]*containers.Container{}
	for i, name := range []string{"shop/api", "shop/db", "blog/web"} {
		cgroup := fmt.Sprintf("/kubepods/pod%032x", i)
		paths[uint32(10+i)], all[cgroup] = cgroup, &containers.Container{Name: "pod=" + name}
	}
	limits, err := containers.Pod{Namespace: "shop", Name: "api", Limits: annotation}.Rules()
	if err != nil {
		t.Fatal(err)
	}
	all[paths[10]].Limits = limits
	host := fullHost()
	host.Tree = NewTree(paths, all)
	return host
}

func TestNamespaceIsAJailAroundItsPods(t *testing.T) {
	host := hostWithPods(t, "")
	p := Build(mustRules(t, "jail:namespace=*:pcpu:deny=50", "jail:namespace=blog:pcpu:exempt", "jail:*:nthr:deny=9"), host)
	pods := p.PodNamespaces()
	if len(pods) != 3 || pods[10] != pods[11] || pods[10] == pods[12] || p.Jails[pods[10]] != "namespace=shop" {
		t.Errorf("the pods are in %v, named %v", pods, p.Jails)
	}
	if pool := p.Pools[pods[10]]; len(p.Pools) != 1 || len(pool.Pods) != 2 || pool.Limits[rctl.PCPU] != 50 || len(p.Cgroups) != 0 {
		t.Errorf("controllers hold %v and %v", p.Pools, p.Cgroups)
	}
	if found := host.Find("*"); !slices.Equal(found, []uint32{2}) {
		t.Errorf("jail:* is %v", found)
	}
	for name, want := range map[string]bool{"pod=shop/db": true, "pod=blog/web": false} {
		if slices.ContainsFunc(p.CoversOfJail(name, host.Tree), func(c Cover) bool { return c.Rule.Resource == rctl.PCPU && c.Rule.Action == rctl.Deny }) != want {
			t.Errorf("%s is covered: %v", name, !want)
		}
	}
	if p := Build(mustRules(t, "jail:pod=*:nthr:deny=9"), host); len(p.PodNamespaces()) != 0 {
		t.Errorf("with no rule on one, the kernel keeps the namespaces %v", p.PodNamespaces())
	}
}

func TestAnnotationTakesNoRoomFromOtherRules(t *testing.T) {
	texts := []string{"jail:pod=shop/api:maxproc:deny=5"}
	for amount := range MaxLimits {
		texts = append(texts, fmt.Sprint("jail:pod=shop/api:nthr:log=", 100+amount))
	}
	p := Build(mustRules(t, texts...), hostWithPods(t, "nthr:deny=7 maxproc:deny=999"))
	on := func(resource rctl.Resource) int { return len(p.Limits[KeyOf(SubjectOf(rctl.Jail, 10), resource)]) }
	if p.Refusal != nil || on(rctl.NThr) != MaxLimits || on(rctl.MaxProc) != 2 || len(p.Annotated) != 1 {
		t.Errorf("the plan has %v, %v and %v", p.Refusal, p.Limits, p.Annotated)
	}
	if why := p.RefusedAnnotations[fmt.Sprintf("%032x", 0)]; why != "nthr:deny: the pod has 16 rules on nthr" {
		t.Errorf("the pod is told %q", why)
	}
}
