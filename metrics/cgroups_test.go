package metrics

import (
	"reflect"
	"testing"

	"corral/loader/cgroupfs"
	"corral/loader/hierarchy"
)

func TestCgroupsPastTheCapOrPerProcessAreFolded(t *testing.T) {
	groups := []hierarchy.Group{
		{Cgroup: "/jobs/17", Pattern: "jobs/%p"},
		{Cgroup: "/users/ann", Pattern: "users/%u"},
		{Cgroup: "/users/joe", Pattern: "users/%u"},
		{Cgroup: "/web"},
	}
	each := cgroupfs.Usage{cgroupfs.Tasks: 1, cgroupfs.CPUSeconds: 5}
	got := foldCgroups(groups, &admission[string]{capacity: 2}, func(hierarchy.Group) cgroupfs.Usage { return each })
	if want := (map[string]cgroupfs.Usage{"/web": each, "/users/ann": each, otherName: {cgroupfs.Tasks: 2}}); !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
