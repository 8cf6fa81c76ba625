package rlimits

import (
	"slices"

	"corral/accounting/internal/kernel"
	"corral/accounting/internal/table"
	"corral/bpf/account"
	"corral/rules/rctl"
)

// lockedSums is the locked memory of each holder, summed from the samples of one pass. The kernel's
// totals will not do: a process can be preempted between changing its own amount and changing those,
// and its own request would then count for or against the others.
type lockedSums map[kernel.SubjectKey]int64

func (sums lockedSums) add(process *kernel.Sample, finder table.SubjectFinder) {
	if own := process.Usage.Memorylocked; own != 0 {
		for _, holder := range finder.HoldersOf(&process.Owner) {
			sums[holder] += own
		}
	}
}

func (sums lockedSums) byOthers(holder kernel.SubjectKey, process *kernel.Sample) uint64 {
	return uint64(max(0, sums[holder]-process.Usage.Memorylocked))
}

// sharesLocked reports whether the process's ceiling has to wait for the sums.
func (rs *Setter) sharesLocked(process *kernel.Sample, finder table.SubjectFinder) bool {
	return rs.kernel.Settings.Ruled[rctl.MemoryLocked] != 0 &&
		slices.ContainsFunc(rs.table.Load().Covers(finder.Of(process), rctl.MemoryLocked), func(cover table.Cover) bool {
			return kernel.SetsRlimit(cover.Rule) && cover.Holder.Kind != account.AccountKindPROCESS
		})
}
