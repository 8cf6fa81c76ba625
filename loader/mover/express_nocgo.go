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

// setOpen does nothing.
func (*expressThreads) setOpen(bool) {}

// lend does nothing.
func (*expressThreads) lend(expressFile) {}

// takeBack does nothing.
func (*expressThreads) takeBack(int) {}

// claim finds nothing.
func (*expressThreads) claim(_, _ uint64) (expressCompletion, bool) {
	return expressCompletion{}, false
}

// wait does nothing.
func (*expressThreads) wait() {}
