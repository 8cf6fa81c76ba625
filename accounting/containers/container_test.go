package containers

import "testing"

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
		if got := podUID(cgroup); got != want {
			t.Errorf("%s: got %q", cgroup, got)
		}
	}
}
