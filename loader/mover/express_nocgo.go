//go:build !cgo

package mover

import (
	"errors"

	"corral/internal/pins"
)

// expressThreads is always nil without cgo.
type expressThreads struct{}

// newExpressThreads always fails.
func newExpressThreads(int) (*expressThreads, error) {
	return nil, errors.New("this binary was built without cgo")
}

// serve does nothing.
func (*expressThreads) serve(int, *pins.Ring) {}

// stop does nothing.
func (*expressThreads) stop() {}

// free does nothing.
func (*expressThreads) free() {}

// SetOpen does nothing.
func (*expressThreads) SetOpen(bool) {}

// Lend does nothing.
func (*expressThreads) Lend(expressFile) {}

// TakeBack does nothing.
func (*expressThreads) TakeBack(int) {}

// Claim finds nothing.
func (*expressThreads) Claim(_, _ uint64) (expressCompletion, bool) {
	return expressCompletion{}, false
}

// Wait does nothing.
func (*expressThreads) Wait() {}
