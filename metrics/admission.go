package metrics

import "sync"

// DefaultMaxSubjects is how many subjects, and how many cgroups, get series of their own.
const DefaultMaxSubjects = 1000

// otherName labels the series that stands for everything past a cap.
const otherName = "(other)"

// admission caps the things that have series of their own. One that is in stays in until it
// departs, so its series has no gaps.
type admission[Key comparable] struct {
	capacity int

	mu sync.Mutex
	in map[Key]bool
}

// update returns which of the present keys are in. Earlier keys get the free places.
func (a *admission[Key]) update(present []Key) map[Key]bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	next := make(map[Key]bool, min(len(present), a.capacity))
	for _, key := range present {
		if a.in[key] {
			next[key] = true
		}
	}
	for _, key := range present {
		if len(next) < a.capacity {
			next[key] = true
		}
	}
	a.in = next
	return next
}
