package matcher

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"corral/internal/pins"
)

const batchSize = 256

// Batch fills a map with few system calls. Its first error sticks.
type Batch[K, V any] struct {
	name   string
	table  *ebpf.Map
	keys   []K
	values []V
	err    error
}

// NewBatch returns an empty Batch for the map of that name.
func NewBatch[K, V any](k *Objects, name string) *Batch[K, V] {
	return &Batch[K, V]{name: name, table: k.Table(name)}
}

// Add may write the entries so far.
func (b *Batch[K, V]) Add(key K, value V) {
	if b.keys, b.values = append(b.keys, key), append(b.values, value); len(b.keys) == batchSize {
		_ = b.Flush()
	}
}

// Flush writes the rest.
func (b *Batch[K, V]) Flush() error {
	if b.err == nil && len(b.keys) > 0 {
		_, err := b.table.BatchUpdate(b.keys, b.values, nil)
		if errors.Is(err, unix.E2BIG) || errors.Is(err, unix.ENOSPC) {
			err = fmt.Errorf("it is full at %d entries", b.table.MaxEntries())
		}
		if err != nil {
			b.err = fmt.Errorf("fill the map %s: %w", b.name, err)
		}
	}
	b.keys, b.values = b.keys[:0], b.values[:0]
	return b.err
}

// deleteKeys deletes the entries whose key is stale.
func deleteKeys[K any](table *ebpf.Map, stale func(K) bool) error {
	keys, err := pins.Keys[K](table)
	return errors.Join(err, DeleteAll(table, slices.DeleteFunc(keys, func(key K) bool { return !stale(key) })))
}

// DeleteAll passes over the keys that are already gone.
func DeleteAll[K any](table *ebpf.Map, keys []K) error {
	for len(keys) > 0 {
		deleted, err := table.BatchDelete(keys, nil)
		if !errors.Is(err, ebpf.ErrKeyNotExist) {
			return err
		}
		keys = keys[deleted+1:]
	}
	return nil
}
