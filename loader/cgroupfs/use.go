package cgroupfs

import (
	"strconv"
	"strings"

	"corral/rules/source"
)

// CeilingUses has the counter that each such file bounds.
var CeilingUses = map[string]string{
	"memory.max": "memory.current", "memory.high": "memory.current", "memory.swap.max": "memory.swap.current", "pids.max": "pids.current",
	"memory.limit_in_bytes": "memory.usage_in_bytes", "memory.memsw.limit_in_bytes": "memory.memsw.usage_in_bytes",
}

// WarnIfBelowUse warns if a cgroup uses more than an amount for that file would allow. Page cache,
// which the kernel can drop, is no use.
func (m *Mount) WarnIfBelowUse(cgroup, file string, amount uint64, at source.Position, ds *source.Diagnostics) {
	number := func(text string) int64 { n, _ := strconv.ParseInt(text, 10, 64); return n }
	text, _ := m.Read(cgroup, CeilingUses[file])
	use := number(text)
	if file != "pids.max" && file != "memory.swap.max" {
		stat, _ := m.Read(cgroup, "memory.stat")
		prefix := map[int]string{1: "total_"}[m.Version]
		use -= number(ValueAfter(stat, prefix+"active_file")) + number(ValueAfter(stat, prefix+"inactive_file"))
	}
	if use <= 0 || uint64(use) <= amount {
		return
	}
	if file == "pids.max" {
		ds.Warnf(at, "pids.max of %s is below present use: %d, with %d tasks", cgroup, amount, use)
		return
	}
	consequence := map[string]string{"memory.max": "; the kernel kills processes for what it cannot reclaim"}[file]
	ds.Warnf(at, "%s of %s is below present use: %d MiB, with %d MiB used%s", file, cgroup, amount>>20, (use+1<<20-1)>>20, consequence)
}

// ValueAfter looks a key up in a file of lines such as "key value".
func ValueAfter(table, key string) string {
	for line := range strings.Lines(table) {
		if value, found := strings.CutPrefix(line, key+" "); found {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

// CountProcesses returns how many processes are in the cgroup itself, or in its leaf.
func (m *Mount) CountProcesses(cgroup string) int {
	return len(m.Words(m.EntryOf(cgroup), ProcsFile))
}

// Number reads a file that holds one, or with a key that line's.
func (m *Mount) Number(cgroup, file, key string) (uint64, bool) {
	text, _ := m.Read(cgroup, file)
	if key != "" {
		text = ValueAfter(text, key)
	}
	number, err := strconv.ParseUint(text, 10, 64)
	return number, err == nil
}

// UseOf reads what a v2 cgroup has of what such a file bounds. Memory is less what the kernel can drop.
func (m *Mount) UseOf(cgroup, file string) (use uint64, counted bool) {
	use, counted = m.Number(cgroup, CeilingUses[file], "")
	if counted && CeilingUses[file] == "memory.current" {
		stat, _ := m.Read(cgroup, "memory.stat")
		use = uint64(unreclaimable(int64(use), stat))
	}
	return use, counted
}

// RefusedForks counts those that a cgroup's pids.max has failed. Before Linux 6.11 they are counted only
// where the process was, whichever limit it met, and are lost with that cgroup.
func (m *Mount) RefusedForks(cgroup string) (count uint64, counted bool) {
	if count, counted = m.Number(cgroup, "pids.events.local", "max"); counted {
		return count, true
	}
	for _, inner := range m.Subtree(cgroup) {
		own, has := m.Number(inner, "pids.events", "max")
		count, counted = count+own, counted || has
	}
	return count, counted
}

// unreclaimable allows for a memory.stat that lags. The difference alone would take new page cache for
// use, and the sum alone what has just been freed.
func unreclaimable(current int64, stat string) int64 {
	sum := func(keys ...string) (total int64) {
		for _, key := range keys {
			amount, _ := strconv.ParseInt(ValueAfter(stat, key), 10, 64)
			total += amount
		}
		return total
	}
	kernel := max(sum("kernel")-sum("slab_reclaimable"), sum("kernel_stack", "pagetables", "slab_unreclaimable"))
	return max(0, min(kernel+sum("anon", "shmem", "sock", "unevictable"), current-sum("active_file", "inactive_file", "slab_reclaimable")))
}
