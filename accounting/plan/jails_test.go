package plan

import (
	"slices"
	"strings"
	"testing"
)

func TestJailNames(t *testing.T) {
	id := strings.Repeat("db12cafe", 8)
	cgroups := []string{
		"/", "/www", "/www/inner", "/www2", "/system.slice", "/system.slice/nginx.service", "/system.slice/nginx-cache.service",
		"/system.slice/docker-" + id + ".scope", "/system.slice/docker-" + id + ".scope/nginx-own.service",
		"/machine.slice/libpod-conmon-" + id + ".scope", "/docker", "/docker/" + strings.Repeat("0", 64), "/home/www",
		"/system.slice/app.service/libpod-payload-" + strings.Repeat("e", 64), "/lxc.payload.c1", "/lxc.monitor.c1",
	}
	paths := map[uint32]string{}
	for i, cgroup := range cgroups {
		paths[uint32(i)] = cgroup
	}
	for name, want := range map[string][]uint32{
		"0": {0}, "/": {0}, "www": {1}, "/www": {1}, "/www/": {1}, "www/inner": {2}, "inner": nil,
		"www*": {1, 3}, "/www/*": {2}, "/docker/*": {11},
		"nginx": {5}, "nginx.service": {5}, "nginx*": {5, 6, 8}, "system.slice": {4},
		id: {7}, id[:12]: {7}, "db": nil, "0000": {11}, "docker-*": {7},
		"eeee": {13}, "c1": {14},
	} {
		if got := (Tree{Paths: paths}).Find(name); !slices.Equal(got, want) {
			t.Errorf("jail:%s is %v, want %v", name, got, want)
		}
	}
}
