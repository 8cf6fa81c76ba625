package accounting

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"corral/bpf/account"
	"corral/rules/rctl"
)

// passBuffer is the most that the kernel hands over in one read.
const passBuffer = 32 << 10

var errClosed = errors.New("the daemon is stopping")

// runPass brings every total up to date, and shows each process to visit, which may be nil. The
// totals are complete only when it returns.
func (e *Engine) runPass(visit func(*sample)) error {
	if e.closed {
		return errClosed
	}
	output, err := e.pass.Open()
	if err != nil {
		return fmt.Errorf("start a pass: %w", err)
	}
	defer output.Close()
	reader := bufio.NewReaderSize(persistent{output}, passBuffer)
	var process sample
	for {
		_, err := io.ReadFull(reader, unsafe.Slice((*byte)(unsafe.Pointer(&process)), unsafe.Sizeof(process)))
		if err == io.EOF {
			return nil
		}
		if err != nil {
			return fmt.Errorf("read a pass: %w", err)
		}
		if visit != nil {
			visit(&process)
		}
	}
}

// persistent reads on when an iterator has met a million objects and written nothing.
type persistent struct{ io.Reader }

func (p persistent) Read(buffer []byte) (int, error) {
	for {
		if n, err := p.Reader.Read(buffer); !errors.Is(err, unix.EAGAIN) {
			return n, err
		}
	}
}

// walk runs one of the mapWalkers over a map. Where they are refused, Features says what is lost.
func (e *Engine) walk(program string, over *ebpf.Map) error {
	if e.hooks.refusal(mapWalkers) != nil {
		return nil
	}
	iterator, err := link.AttachIter(link.IterOptions{Program: e.hooks.Programs[program], Map: over})
	if err != nil {
		return err
	}
	defer iterator.Close()
	output, err := iterator.Open()
	if err != nil {
		return err
	}
	defer output.Close()
	_, err = io.Copy(io.Discard, persistent{output})
	return err
}

func (e *Engine) findProcess(pid uint32) (*sample, error) {
	var found *sample
	err := e.runPass(func(process *sample) {
		if process.Identity.Pid == pid {
			found = new(*process)
		}
	})
	if err == nil && found == nil {
		err = e.noSuchProcess(pid)
	}
	return found, err
}

func (e *Engine) noSuchProcess(pid uint32) error {
	if group, err := unix.Getpgid(int(pid)); err != nil || pid == 0 {
		return rctl.Refuse(rctl.NoSuchProcess, "there is no process %d", pid)
	} else if e.settings.Scope != 0 && group != 0 {
		return rctl.Refuse(rctl.NoSuchProcess, "%d is not a process under %s", pid, e.options.OnlyUnder)
	}
	return rctl.Refuse(rctl.NoSuchProcess, "%d is a thread or part of the kernel", pid)
}

// liveProcess returns what the kernel has on a process, while that process still has its pid. The
// entry is marked before the pid is freed.
func (e *Engine) liveProcess(process *identity) (*sample, bool) {
	entry, _ := lookup[account.AccountProcess](e.maps.Processes, process.Key)
	return &entry.Sample, idOf(&entry.Sample.Identity) == idOf(process) && entry.Sample.Usage.Maxproc > 0
}

func (e *Engine) isAlive(process *identity) bool {
	_, alive := e.liveProcess(process)
	return alive
}

// total returns one amount of a user, class, jail or process, as of the last hook or pass.
func (e *Engine) total(holder subjectKey, process *sample, resource rctl.Resource) int64 {
	if holder.Kind == account.AccountKindPROCESS {
		return countersOf(&process.Usage)[resource]
	}
	entry, _ := lookup[account.AccountAccount](e.maps.Accounts, holder)
	return countersOf(&entry.Usage)[resource]
}
