package kernel

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"corral/bpf/account"
	"corral/internal/pins"
)

var ErrClosed = errors.New("the daemon is stopping")

// RunPass brings every total up to date, and shows each process to visit, which may be nil. The
// totals are complete only when it returns.
func (k *Objects) RunPass(visit func(*Sample)) error {
	if k.Closed {
		return ErrClosed
	}
	output, err := k.pass.Open()
	if err != nil {
		return fmt.Errorf("start a pass: %w", err)
	}
	defer output.Close()
	if err := pins.ReadIterator(output, visit); err != nil {
		return fmt.Errorf("read a pass: %w", err)
	}
	return nil
}

// IterateMap runs one of the MapIterators over a map. Where they are refused, Features says what is lost.
func (k *Objects) IterateMap(program string, over *ebpf.Map) error {
	if k.Hooks.Refusal(MapIterators) != nil {
		return nil
	}
	iterator, err := link.AttachIter(link.IterOptions{Program: k.Hooks.Programs[program], Map: over})
	if err != nil {
		return err
	}
	defer iterator.Close()
	output, err := iterator.Open()
	if err != nil {
		return err
	}
	defer output.Close()
	return pins.ReadIterator[byte](output, nil)
}

// Review applies the rules with those ids to every process as it is.
func (k *Objects) Review(rules []uint32) error {
	variable := k.Hooks.Variables[account.AccountVarReviewedRules]
	bits := make([]uint64, variable.Size()/8)
	for _, id := range rules {
		bits[int(id/64)%len(bits)] |= 1 << (id % 64)
	}
	k.Settings.Review = true
	err := errors.Join(variable.Set(bits), k.SaveSettings(), k.RunPass(nil))
	k.Settings.Review = false
	return errors.Join(err, k.SaveSettings())
}
