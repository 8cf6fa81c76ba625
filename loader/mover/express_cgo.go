//go:build cgo

package mover

// #include "express_threads.h"
import "C"

import (
	"syscall"
	"unsafe"

	"corral/internal/pins"
)

// expressThreads is their shared state. A nil one has none, and its methods do nothing.
type expressThreads struct{ shared *C.struct_threads }

// newExpressThreads takes the descriptor of the map of pending moves. The threads start closed.
func newExpressThreads(pendingFD int) (*expressThreads, error) {
	shared := C.threads_new(C.int(pendingFD))
	if shared == nil {
		return nil, syscall.ENOMEM
	}
	return &expressThreads{shared}, nil
}

// serve makes the calling thread that of a CPU, until stop.
func (t *expressThreads) serve(cpu int, r *pins.Ring) {
	C.threads_serve(t.shared, C.int(cpu), C.int(r.Poll), (*C.__u64)(r.Consumed), (*C.__u64)(r.Produced),
		unsafe.Pointer(&r.Data[0]), C.__u64(r.Mask))
}

// stop makes each serve return when it next wakes.
func (t *expressThreads) stop() { C.threads_stop(t.shared) }

// free must follow the return of every serve.
func (t *expressThreads) free() { C.threads_free(t.shared) }

// setOpen says whether orders are carried out or dropped.
func (t *expressThreads) setOpen(open bool) {
	if t != nil {
		C.threads_set_open(t.shared, C.bool(open))
	}
}

// lend lets the threads write to a file until takeBack.
func (t *expressThreads) lend(file expressFile) {
	if t != nil {
		C.threads_lend(t.shared, C.struct_cgroup_file{
			generation: C.__u64(file.generation), cgroup_id: C.__u64(file.cgroupID), slot: C.int(file.slot), fd: C.int(file.fd),
		})
	}
}

// takeBack returns once no thread uses the descriptor.
func (t *expressThreads) takeBack(fd int) {
	if t != nil {
		C.threads_take_back(t.shared, C.int(fd))
	}
}

// claim waits for the move in progress, and takes a decision's completion if there is one. Only one
// thread may call it.
func (t *expressThreads) claim(pid, seenNs uint64) (completion expressCompletion, found bool) {
	if t == nil {
		return expressCompletion{}, false
	}
	claimed := C.threads_claim(t.shared, C.__u64(pid), C.__u64(seenNs))
	if claimed == nil {
		return expressCompletion{}, false
	}
	return expressCompletion{uint64(claimed.moved_ns), uint64(claimed.took_ns), unsafe.Pointer(&claimed.decision)}, true
}

// wait returns once the move in progress is made.
func (t *expressThreads) wait() { t.claim(0, 0) }
