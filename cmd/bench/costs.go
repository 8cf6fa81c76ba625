package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
)

func init() { sections["costs"] = costs }

var costLine = regexp.MustCompile(`\| cost (\S+)((?: \d+){4})`)

// costs counts instructions in a guest. This machine's noise is larger than they are, and its kernel may refuse the hooks.
func costs(b *bench) error {
	guest := exec.CommandContext(b.ctx, "go", "run", "-trimpath", "./cmd/guest", "-on", "counted-systemd", "-sh", "bash cmd/bench/costs.sh 2>&1")
	guest.Stderr = os.Stderr
	output, err := guest.Output()
	if err != nil {
		return errors.Join(fmt.Errorf("the guest printed:\n%s", output), err)
	}
	// With no daemon it is counted first and last, and the lower stands.
	counts := map[string][4]samples{}
	for _, line := range costLine.FindAllStringSubmatch(string(output), -1) {
		all := counts[line[1]]
		for i, word := range strings.Fields(line[2]) {
			count, _ := strconv.ParseFloat(word, 64)
			all[i] = append(all[i], count)
		}
		counts[line[1]] = all
	}
	heading("Rules", "Start a process", "Open and close", "mmap and munmap", "Page faults")
	for _, r := range [][2]string{
		{"controllers", "systemd's controllers and rlimits"}, {"login-node", "The login-node example"}, {"ci-host", "The ci-host example"},
		{"own", "Six limits on this user"}, {"others", "Six limits on another user"}, {"containers", "The same, on a host with a container"},
	} {
		cells := []string{r[1]}
		for i, with := range counts[r[0]] {
			cells = append(cells, fmt.Sprintf("%+.1f%%", 100*(with.median()/counts["none"][i].quantile(0)-1)))
		}
		row(cells...)
	}
	return nil
}
