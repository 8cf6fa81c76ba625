//go:build guest

package hook

import (
	"corral/accounting/plan"
	"corral/bpf/account"
)

// Inspection is what tests may see of a Kernel.
type Inspection struct {
	Maps     account.AccountMaps
	Attached plan.Hooks
	Rebuilt  []string
}

// Inspect waits for a turn.
func (k *Kernel) Inspect() Inspection {
	k.mu.Lock()
	defer k.mu.Unlock()
	return Inspection{k.maps, k.programs.attached, k.programs.Rebuilt}
}

// BetweenPasses lets no pass run during the work.
func (k *Kernel) BetweenPasses(work func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	work()
}
