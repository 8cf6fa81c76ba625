package kernel

import (
	"errors"

	"github.com/cilium/ebpf"
)

// Lookup returns the zero value for a missing key.
func Lookup[V, K any](m *ebpf.Map, key K) (value V, found bool) {
	found = m.Lookup(&key, &value) == nil
	return value, found
}

// Remove allows for a missing key.
func Remove[K any](m *ebpf.Map, key K) error {
	if err := m.Delete(&key); !errors.Is(err, ebpf.ErrKeyNotExist) {
		return err
	}
	return nil
}

// RemoveMissing removes the keys that old has and next lacks.
func RemoveMissing[K comparable, V any](m *ebpf.Map, old, next map[K]V) (err error) {
	for key := range old {
		if _, stays := next[key]; !stays {
			err = errors.Join(err, Remove(m, key))
		}
	}
	return err
}
