package pins

import (
	"errors"
	"fmt"
	"iter"
	"reflect"

	"github.com/cilium/ebpf"
)

// Whole maps are read in batches. Unlike a walk by key, a batch does not start again when a key is
// deleted under it.

const batchSize = 256

// batches fills the two slices again and again, and yields how many entries they hold.
func batches(m *ebpf.Map, keys, values any, err *error) iter.Seq[int] {
	return func(yield func(int) bool) {
		var cursor ebpf.MapBatchCursor
		for {
			count, failure := m.BatchLookup(&cursor, keys, values, nil)
			if count > 0 && !yield(count) || errors.Is(failure, ebpf.ErrKeyNotExist) {
				return
			}
			if failure != nil {
				*err = fmt.Errorf("read %v: %w", m, failure)
				return
			}
		}
	}
}

// opaque returns a batch of elements of that size: the library wants one for each entry.
func opaque(size uint32) reflect.Value {
	return reflect.MakeSlice(reflect.SliceOf(reflect.ArrayOf(int(size), reflect.TypeFor[byte]())), batchSize, batchSize)
}

// Entries yields values that are good only until the next. A failure ends it and is left in err.
func Entries[K, V any](m *ebpf.Map, err *error) iter.Seq2[K, *V] {
	return func(yield func(K, *V) bool) {
		keys, values := make([]K, batchSize), make([]V, batchSize)
		for count := range batches(m, keys, values, err) {
			for i := range count {
				if !yield(keys[i], &values[i]) {
					return
				}
			}
		}
	}
}

// Keys returns those that it has read, even with an error.
func Keys[K any](m *ebpf.Map) (all []K, err error) {
	keys := make([]K, batchSize)
	for count := range batches(m, keys, opaque(m.ValueSize()).Interface(), &err) {
		all = append(all, keys[:count]...)
	}
	return all, err
}

// CountEntries leaves a failure in err.
func CountEntries(m *ebpf.Map, err *error) (total int) {
	for count := range batches(m, opaque(m.KeySize()).Interface(), opaque(m.ValueSize()).Interface(), err) {
		total += count
	}
	return total
}

// copyMap adds every entry of one map to another.
func copyMap(to, from *ebpf.Map) (err error) {
	keys, values := opaque(from.KeySize()), opaque(from.ValueSize())
	for count := range batches(from, keys.Interface(), values.Interface(), &err) {
		if _, err := to.BatchUpdate(keys.Slice(0, count).Interface(), values.Slice(0, count).Interface(), nil); err != nil {
			return err
		}
	}
	return err
}
