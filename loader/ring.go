package loader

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

// ring reads tickets from a BPF ring buffer. The library's reader spins on a record that is still
// being written, which a real-time thread must not do: it may have preempted the writer.
type ring struct {
	consumerPage, producerPages []byte
	consumed, produced          *uint64
	// data is mapped twice in a row, so no record wraps.
	data           []byte
	mask           uint64
	poll, doorbell int
}

func openRing(buffer *ebpf.Map) (*ring, error) {
	page, size := os.Getpagesize(), int(buffer.MaxEntries())
	r := &ring{mask: uint64(size - 1)}
	var errs [6]error
	r.consumerPage, errs[0] = unix.Mmap(buffer.FD(), 0, page, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	r.producerPages, errs[1] = unix.Mmap(buffer.FD(), int64(page), page+2*size, unix.PROT_READ, unix.MAP_SHARED)
	r.poll, errs[2] = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	r.doorbell, errs[3] = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	// Edge-triggered: an unfinished record makes the ring readable, and wakes us again when done.
	edge := unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET}
	errs[4] = unix.EpollCtl(r.poll, unix.EPOLL_CTL_ADD, buffer.FD(), &edge)
	errs[5] = unix.EpollCtl(r.poll, unix.EPOLL_CTL_ADD, r.doorbell, &edge)
	if err := errors.Join(errs[:]...); err != nil {
		r.close()
		return nil, fmt.Errorf("open the ring buffer: %w", err)
	}
	r.consumed = (*uint64)(unsafe.Pointer(&r.consumerPage[0]))
	r.produced = (*uint64)(unsafe.Pointer(&r.producerPages[0]))
	r.data = r.producerPages[page:]
	return r, nil
}

// next returns false when no finished record is left.
func (r *ring) next(t *ticket) bool {
	at := atomic.LoadUint64(r.consumed)
	if at == atomic.LoadUint64(r.produced) {
		return false
	}
	record := r.data[at&r.mask:]
	length := atomic.LoadUint32((*uint32)(unsafe.Pointer(&record[0])))
	if length&unix.BPF_RINGBUF_BUSY_BIT != 0 {
		return false
	}
	*t = *(*ticket)(unsafe.Pointer(&record[unix.BPF_RINGBUF_HDR_SZ]))
	atomic.StoreUint64(r.consumed, at+unix.BPF_RINGBUF_HDR_SZ+uint64(length+7)&^7)
	return true
}

// wait blocks until a record or the doorbell comes.
func (r *ring) wait() {
	var ready [2]unix.EpollEvent
	_, _ = unix.EpollWait(r.poll, ready[:], -1)
}

func (r *ring) ringDoorbell() {
	_, _ = unix.Write(r.doorbell, binary.NativeEndian.AppendUint64(nil, 1))
}

func (r *ring) close() {
	_ = unix.Munmap(r.consumerPage)
	_ = unix.Munmap(r.producerPages)
	_ = unix.Close(r.poll)
	_ = unix.Close(r.doorbell)
}
