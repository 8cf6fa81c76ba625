package hook

import (
	"errors"

	"github.com/cilium/ebpf"
)

// lookup returns the zero value for a missing key.
func lookup[V, K any](m *ebpf.Map, key K) (value V, found bool) {
	found = m.Lookup(&key, &value) == nil
	return value, found
}

// remove allows for a missing key.
func remove[K any](m *ebpf.Map, key K) error {
	if err := m.Delete(&key); !errors.Is(err, ebpf.ErrKeyNotExist) {
		return err
	}
	return nil
}

// removeMissing removes the keys that old has and next lacks.
func removeMissing[K comparable, V any](m *ebpf.Map, old, next map[K]V) (err error) {
	for key := range old {
		if _, stays := next[key]; !stays {
			err = errors.Join(err, remove(m, key))
		}
	}
	return err
}
