package hook

import (
	"errors"
	"time"

	"github.com/cilium/ebpf"

	"corral/bpf/account"
)

// The types of bpf/account/endings.c.
type (
	EndedKey = account.AccountEndedKey
	Ended    = account.AccountEnded
)

// SetSampled has the kernel sum up the processes that start after a time, when they end. With 0 it keeps none.
func (k *Kernel) SetSampled(at time.Duration) error {
	return k.locked(func() error { return k.set(account.AccountVarSampledNs, uint64(at)) })
}

// TakeEndings visits what has ended since the last call.
func (k *Kernel) TakeEndings(visit func(*EndedKey, *Ended)) error {
	const batchSize = 256
	keys, values := make([]EndedKey, batchSize), make([]Ended, batchSize)
	for cursor := new(ebpf.MapBatchCursor); ; {
		count, err := k.maps.Endings.BatchLookupAndDelete(cursor, keys, values, nil)
		for i := range count {
			visit(&keys[i], &values[i])
		}
		if errors.Is(err, ebpf.ErrKeyNotExist) {
			return nil
		} else if err != nil {
			return err
		}
	}
}
