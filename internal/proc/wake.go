package proc

import (
	"context"
	"time"
)

// Nudge is a request that needs doing only once, however often it is made.
type Nudge chan struct{}

// NewNudge returns one that has not been sent.
func NewNudge() Nudge { return make(Nudge, 1) }

// Send never blocks.
func (n Nudge) Send() {
	select {
	case n <- struct{}{}:
	default:
	}
}

// Sleep returns early if ctx ends.
func Sleep(ctx context.Context, pause time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(pause):
	}
}
