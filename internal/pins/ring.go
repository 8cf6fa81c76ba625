package pins

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// Ring is a mapped ring buffer. The library's reader spins on a record that is still being
// written, which a real-time thread must not do: it may have preempted the writer.
type Ring struct {
	consumerPage, producerPages []byte
	Consumed, Produced          *uint64
	// Data is mapped twice in a row, so no record wraps.
	Data           []byte
	Mask           uint64
	Poll, doorbell int
}

// OpenRing maps a ring buffer.
func OpenRing(buffer *ebpf.Map) (*Ring, error) {
	page, size := os.Getpagesize(), int(buffer.MaxEntries())
	r := &Ring{Mask: uint64(size - 1)}
	var errs [6]error
	r.consumerPage, errs[0] = unix.Mmap(buffer.FD(), 0, page, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	r.producerPages, errs[1] = unix.Mmap(buffer.FD(), int64(page), page+2*size, unix.PROT_READ, unix.MAP_SHARED)
	r.Poll, errs[2] = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	r.doorbell, errs[3] = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	// Edge-triggered: an unfinished record makes the ring readable, and wakes us again when done.
	edge := unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET}
	errs[4] = unix.EpollCtl(r.Poll, unix.EPOLL_CTL_ADD, buffer.FD(), &edge)
	errs[5] = unix.EpollCtl(r.Poll, unix.EPOLL_CTL_ADD, r.doorbell, &edge)
	if err := errors.Join(errs[:]...); err != nil {
		r.Close()
		return nil, fmt.Errorf("open the ring buffer: %w", err)
	}
	r.Consumed = (*uint64)(unsafe.Pointer(&r.consumerPage[0]))
	r.Produced = (*uint64)(unsafe.Pointer(&r.producerPages[0]))
	r.Data = r.producerPages[page:]
	return r, nil
}

// NextRecord reads a record, and returns false when no finished one is left. It passes over records of another
// size, which the previous daemon's programs may write during an upgrade.
func NextRecord[Record any](r *Ring, into *Record) bool {
	for {
		at := atomic.LoadUint64(r.Consumed)
		if at == atomic.LoadUint64(r.Produced) {
			return false
		}
		record := r.Data[at&r.Mask:]
		header := atomic.LoadUint32((*uint32)(unsafe.Pointer(&record[0])))
		if header&unix.BPF_RINGBUF_BUSY_BIT != 0 {
			return false
		}
		fits := uintptr(header) == unsafe.Sizeof(*into)
		if fits {
			*into = *(*Record)(unsafe.Pointer(&record[unix.BPF_RINGBUF_HDR_SZ]))
		}
		length := uint64(header &^ unix.BPF_RINGBUF_DISCARD_BIT)
		atomic.StoreUint64(r.Consumed, at+unix.BPF_RINGBUF_HDR_SZ+(length+7)&^7)
		if fits {
			return true
		}
	}
}

// IsHalfFull reports whether more than half of the buffer is unread.
func (r *Ring) IsHalfFull() bool {
	return atomic.LoadUint64(r.Produced)-atomic.LoadUint64(r.Consumed) > r.Mask/2
}

// Wait blocks until a record or the doorbell comes.
func (r *Ring) Wait() {
	var ready [2]unix.EpollEvent
	_, _ = unix.EpollWait(r.Poll, ready[:], -1)
}

// RingDoorbell ends a Wait.
func (r *Ring) RingDoorbell() {
	_, _ = unix.Write(r.doorbell, binary.NativeEndian.AppendUint64(nil, 1))
}

// Close unmaps the buffer.
func (r *Ring) Close() {
	_ = unix.Munmap(r.consumerPage)
	_ = unix.Munmap(r.producerPages)
	_ = unix.Close(r.Poll)
	_ = unix.Close(r.doorbell)
}
