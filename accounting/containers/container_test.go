package containers

import (
	"fmt"
	"strings"
	"testing"

	"corral/loader/cgroupfs"
)

func TestWhichNamesMeanAContainer(t *testing.T) {
	web := &Container{Name: "web", Image: "nginx:1.27", Labels: map[string]string{"tier": "free", "url": "a=b:c"}}
	pod := &Container{Name: "pod=shop/api-1"}
	of := func(image string) *Container { return &Container{Name: "x", Image: image} }
	for _, c := range []struct {
		container *Container
		is, isNot []string
	}{
		{web, []string{"web", "we*", "*"}, []string{"we", "website", "/web", "pod=*", "nginx"}},
		{web, []string{"label=tier", "label=tier=free", "label=tier=f*", "label=url=a=b*"}, []string{"label=", "label=tier=", "label=tier=fre", "label=free"}},
		{web, []string{"image=nginx", "image=docker.io/library/nginx*", "image=docker.io/nginx"}, []string{"image=", "image=ngin", "image=quay.io/nginx"}},
		{of("docker.io/library/nginx@sha256:0a"), []string{"image=nginx"}, []string{"image=library"}},
		{of("grafana/loki:3"), []string{"image=grafana/loki", "image=docker.io/grafana/*"}, []string{"image=loki"}},
		{of("localhost/mine:latest"), []string{"image=mine", "image=localhost/mine"}, []string{"image=docker.io/*"}},
		{of("registry.example:5000/nginx:1"), []string{"image=registry.example/nginx"}, []string{"image=nginx"}},
		{of("sha256:0a1b"), nil, []string{"image=*"}},
		{pod, []string{"pod=shop/api-1", "pod=shop/*", "pod=*"}, []string{"p*", "*", "pod=shop", "api-1"}},
		{&Container{ID: "0a1b", Name: "pod=shop/api-1/app", Image: "nginx"}, []string{"pod=shop/api-1/app", "pod=shop/api-1/*", "image=nginx"}, []string{"pod=shop/*", "*"}},
		{&Container{Name: "namespace=shop"}, []string{"namespace=shop", "namespace=*"}, []string{"n*", "*", "pod=*", "shop"}},
		{nil, nil, []string{"*"}},
		{&Container{ID: "0a1b"}, nil, []string{"*"}},
	} {
		for want, names := range map[bool][]string{true: c.is, false: c.isNot} {
			for _, name := range names {
				if c.container.Is(name) != want {
					t.Errorf("jail:%s means %+v: %v", name, c.container, !want)
				}
			}
		}
	}
}

func TestPodsAreKnownByTheirCgroups(t *testing.T) {
	const uid = "0a1b2c3d-0a1b-0a1b-0a1b-0a1b2c3d4e5f"
	const slice = "/kubepods.slice/kubepods-burstable.slice/kubepods-burstable-pod0a1b2c3d_0a1b_0a1b_0a1b_0a1b2c3d4e5f.slice"
	for cgroup, want := range map[string]string{slice: uid, "/kubepods/pod" + uid: uid, slice + "/cri-containerd-0a1b.scope": "", "/pod" + uid: ""} {
		if got := cgroupfs.PodUID(cgroup); got != want {
			t.Errorf("%s: got %q", cgroup, got)
		}
	}
}

func TestAnnotationIsWholeOrNothing(t *testing.T) {
	for text, want := range map[string]string{
		"": "[]",
		" openfiles:deny=4096/process\r\n\twritebps:throttle=1k\n": "[jail:pod=shop/api:openfiles:deny=4096/process jail:pod=shop/api:writebps:throttle=1024]",
		"nthr:deny=5 nthr:exempt":                                  "exempt is only for the administrator",
		"nthr:devctl=5":                                            "devctl is only for the administrator",
		"pcpu:deny=0":                                              "only the administrator can suspend",
		"nthr:deny=5/user":                                         "an amount is for the pod",
		"jail:0:nthr:deny=5":                                       "a rule is resource:action=amount",
		"nthr:deny=5,maxproc:deny=5":                               "with blanks between rules",
		"nthrs:deny=5":                                             `did you mean "nthr"`,
		strings.Repeat("nthr:log=5 ", 9):                           "it can have 8 rules",
		"nthr:log=" + strings.Repeat("0", 1024):                    "1024 bytes",
	} {
		rules, err := Pod{Namespace: "shop", Name: "api", Limits: text}.Rules()
		if got := fmt.Sprint(rules, err); !strings.Contains(got, want) || err != nil && rules != nil {
			t.Errorf("%.40q gives %s, want %s", text, got, want)
		}
	}
}
