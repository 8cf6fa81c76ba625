package matcher

import (
	"fmt"
	"io"
	"os"
	"sync"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"corral/bpf/classify"
	"corral/internal/pins"
)

// iterator runs the program of bpf/classify/scan.c over the tasks.
type iterator struct {
	// mu guards the request, which is a global variable of the program.
	mu       sync.Mutex
	request  *ebpf.Variable
	program  *ebpf.Program
	everyone *link.Iter
}

func openIterator(k *Objects) (*iterator, error) {
	program := k.set.Programs[classify.ClassifyProgScan]
	everyone, err := link.AttachIter(link.IterOptions{Program: program})
	if err != nil {
		return nil, fmt.Errorf("attach the task iterator: %w", err)
	}
	return &iterator{request: k.set.Variables[classify.ClassifyVarScanRequest], program: program, everyone: everyone}, nil
}

// VisitTasks runs the task iterator, over one process if the request names one.
func (k *Objects) VisitTasks(mode classify.ClassifyScanMode, request ScanRequest) ([]Listed, error) {
	return k.tasks.run(mode, request)
}

// Settle has the kernel finish a process's pending match, with what it now knows. Pid 0 stands for all.
func (k *Objects) Settle(pid uint32) error {
	// The plan is published a moment before the kernel's generation changes.
	k.switching.Lock()
	defer k.switching.Unlock()
	_, err := k.VisitTasks(classify.ClassifyScanModeSCAN_SETTLE, ScanRequest{Pid: pid})
	return err
}

func (it *iterator) run(mode classify.ClassifyScanMode, request ScanRequest) ([]Listed, error) {
	it.mu.Lock()
	defer it.mu.Unlock()
	if it.everyone == nil {
		return nil, ErrClosed
	}
	request.Mode = uint32(mode)
	if err := it.request.Set(request); err != nil {
		return nil, err
	}
	output, err := it.open(request.Pid)
	if err != nil {
		return nil, err
	}
	defer output.Close()

	var found []Listed
	if err := pins.ReadIterator(output, func(process *Listed) { found = append(found, *process) }); err != nil {
		return nil, fmt.Errorf("scan the tasks: %w", err)
	}
	return found, nil
}

func (it *iterator) open(pid uint32) (io.ReadCloser, error) {
	if pid != 0 {
		// Before Linux 6.1 this fails, and the program skips the other processes itself.
		if output, err := it.openOne(pid); err == nil {
			return output, nil
		}
	}
	return it.everyone.Open()
}

// openOne iterates over the threads of one process, for which the library has no option.
func (it *iterator) openOne(pid uint32) (io.ReadCloser, error) {
	info := &struct{ tid, pid, pidfd, _ uint32 }{pid: pid}
	create := struct {
		program, target, attachType, flags uint32
		info                               unsafe.Pointer
		infoLength, _                      uint32
	}{program: uint32(it.program.FD()), attachType: unix.BPF_TRACE_ITER, info: unsafe.Pointer(info), infoLength: uint32(unsafe.Sizeof(*info))}
	linkFD, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_LINK_CREATE, uintptr(unsafe.Pointer(&create)), unsafe.Sizeof(create))
	if errno != 0 {
		return nil, errno
	}
	defer unix.Close(int(linkFD))
	start := struct{ link, flags uint32 }{link: uint32(linkFD)}
	fd, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_ITER_CREATE, uintptr(unsafe.Pointer(&start)), unsafe.Sizeof(start))
	if errno != 0 {
		return nil, errno
	}
	return os.NewFile(fd, "bpf_iter"), nil
}

func (it *iterator) close() {
	it.mu.Lock()
	defer it.mu.Unlock()
	_ = it.everyone.Close()
	it.everyone = nil
}
