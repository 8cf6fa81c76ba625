package hierarchy

import (
	"slices"
	"strconv"
	"strings"

	"corral/loader/cgroupfs"
)

// mostPids is the largest pids.max that the kernel takes.
const mostPids = 1 << 22

// holdsBack reports whether a write has to wait, and warns if the ceiling is below present use.
func holdsBack(tx *Transaction, a *assignment, current, want string) bool {
	n := a.node
	amount, err := strconv.ParseUint(want, 10, 64)
	if before, unset := strconv.ParseUint(current, 10, 64); err != nil || unset == nil && amount >= before ||
		cgroupfs.CeilingUses[a.File] == "" || tx.Made[n.Place()] || a.File == "pids.max" && amount > mostPids {
		return false
	}
	if !tx.Repairing && !tx.Additive {
		n.Mount.WarnIfBelowUse(n.Cgroup, a.File, amount, a.From.Position, &tx.Diagnostics)
	}
	mayBeRefused := strings.HasSuffix(a.File, "_in_bytes")
	if tx.Dry || tx.Holding == HoldNone || tx.Holding == HoldCertain && mayBeRefused {
		return false
	}
	if !slices.Contains(tx.HeldBack, n) {
		tx.HeldBack = append(tx.HeldBack, n)
	}
	return true
}

// LowerHeldBack writes what is held back, as far as the new level allows.
func LowerHeldBack(tx *Transaction, to HoldLevel) {
	nodes := tx.HeldBack
	SortNodes(nodes)
	tx.Holding, tx.HeldBack = to, nil
	Converge(tx, nodes)
}
