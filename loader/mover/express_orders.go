package mover

import "unsafe"

// expressFile is an open cgroup.procs.
type expressFile struct {
	Generation uint32
	Slot       int
	CgroupID   uint64
	FD         int
}

// expressCompletion is a move that a thread has made.
type expressCompletion struct {
	// MovedNs is on the monotonic clock.
	MovedNs, TookNs uint64
	// Decision is its value in the map of pending moves. It is good until the next Claim.
	Decision unsafe.Pointer
}
