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
func holdsBack(tx *transaction, a *assignment, current, want string) bool {
	n := a.node
	amount, err := strconv.ParseUint(want, 10, 64)
	if before, unset := strconv.ParseUint(current, 10, 64); err != nil || unset == nil && amount >= before ||
		cgroupfs.CeilingUses[a.File] == "" || tx.made[n.place()] || a.File == "pids.max" && amount > mostPids {
		return false
	}
	if !tx.repairing && !tx.additive {
		n.mount.WarnIfBelowUse(n.cgroup, a.File, amount, a.From.Position, &tx.diagnostics)
	}
	mayBeRefused := strings.HasSuffix(a.File, "_in_bytes")
	if tx.dry || tx.holding == holdNone || tx.holding == holdCertain && mayBeRefused {
		return false
	}
	if !slices.Contains(tx.heldBack, n) {
		tx.heldBack = append(tx.heldBack, n)
	}
	return true
}

// lowerHeldBack writes what is held back, as far as the new level allows.
func lowerHeldBack(tx *transaction, to holdLevel) {
	nodes := tx.heldBack
	sortNodes(nodes)
	tx.holding, tx.heldBack = to, nil
	converge(tx, nodes)
}
