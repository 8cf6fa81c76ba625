package cgroupfs

import (
	"os"
	"strconv"
	"strings"
)

// CgroupsOf returns a process's cgroup in each hierarchy, by hierarchy ID.
func CgroupsOf(pid int) (map[int]string, error) {
	lines, err := readMemberships(strconv.Itoa(pid))
	if err != nil {
		return nil, err
	}
	cgroups := make(map[int]string, len(lines))
	for _, line := range lines {
		cgroups[line.id] = line.cgroup
	}
	return cgroups, nil
}

// membership is a line of /proc/PID/cgroup.
type membership struct {
	id          int
	controllers []string
	cgroup      string
}

func readMemberships(process string) ([]membership, error) {
	text, err := ReadFile("/proc/" + process + "/cgroup")
	if err != nil {
		return nil, &os.PathError{Op: "read", Path: "/proc/" + process + "/cgroup", Err: err}
	}
	var lines []membership
	for line := range strings.Lines(text) {
		fields := strings.SplitN(strings.TrimSuffix(line, "\n"), ":", 3)
		if id, err := strconv.Atoi(fields[0]); err == nil && len(fields) == 3 {
			lines = append(lines, membership{id, strings.Split(fields[1], ","), fields[2]})
		}
	}
	return lines, nil
}
