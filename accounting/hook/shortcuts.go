package hook

import (
	"errors"
	"math"

	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/rules/rctl"
)

// The hooks leave out the steps of a charge that the rules in force have no use for.

// plainResources is PLAIN_RESOURCES of bpf/account/limits.c.
const plainResources = 1<<rctl.DataSize | 1<<rctl.StackSize | 1<<rctl.MaxProc | 1<<rctl.OpenFiles | 1<<rctl.VMemoryUse | 1<<rctl.NThr

// smallPart of an amount fits several times over in what is left at its half.
const smallPart = 8

// endShortcuts comes before a change of rules.
func (k *Kernel) endShortcuts() error {
	return errors.Join(k.set(account.AccountVarOnlyDenied, uint32(0)), k.set(account.AccountVarUnruled, uint32(0)), k.set(account.AccountVarSmallRequests, [32]uint64{}))
}

func (k *Kernel) allowShortcuts(p *plan.Plan) error {
	onlyDenied, unruled := uint32(plainResources), uint32(math.MaxUint32)
	var small [32]uint64
	for resource := range small {
		small[resource] = (uint64(plainResources|1<<rctl.MemoryUse|1<<rctl.SwapUse) >> resource & 1) * math.MaxInt64
	}
	for key, limits := range p.Limits {
		unruled &^= 1 << key.Resource
		for _, limit := range limits {
			if limit.Action != account.AccountActionDENY {
				onlyDenied &^= 1 << key.Resource
			}
			small[key.Resource] = min(small[key.Resource], limit.Amount/smallPart)
		}
	}
	return errors.Join(k.set(account.AccountVarOnlyDenied, onlyDenied), k.set(account.AccountVarSmallRequests, small),
		k.set(account.AccountVarUnruled, unruled), k.set(account.AccountVarWereUnruled, unruled))
}
