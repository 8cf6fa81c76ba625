package loader

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"corral/bpf/classify"
	"corral/internal/probe"
	"corral/internal/proc"
	"corral/loader/matcher"
)

// The proc connector's messages: a netlink header, a connector header, then the event.
const (
	connectorGroup   = 1
	connectorListen  = 1
	eventUID         = 0x04
	eventGID         = 0x40
	offsetOfEvent    = unix.SizeofNlMsghdr + 20
	offsetOfTime     = offsetOfEvent + 8
	offsetOfProcess  = offsetOfEvent + 20
	credentialsEvent = offsetOfProcess + 4
)

// followCredentials falls back on the proc connector where there is no fentry.
func (c *Classifier) followCredentials() probe.Feature {
	f := probe.Feature{Name: "credential_hook", Detail: "changes of uid and gid are matched in the kernel"}
	if c.kernel.HooksCredentials() || c.options.withoutConnector {
		return f
	}
	f.Degraded, f.Remedy = true, probe.FunctionsRemedy
	socket, err := openConnector()
	if err != nil {
		f.Detail = "changes of uid and gid are not followed until the next exec: no fentry, and no proc connector: " + err.Error()
		return f
	}
	f.Detail = "fentry is refused, so each change of uid or gid wakes the daemon through the proc connector"
	context.AfterFunc(c.ctx, func() { _ = socket.Close() })
	births := make(chan uint64, 1)
	c.workers.Go(func() { c.readConnector(socket, births) })
	c.workers.Go(func() { c.matchNewborn(births) })
	return f
}

func openConnector() (*os.File, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_CONNECTOR)
	if err != nil {
		return nil, err
	}
	socket := os.NewFile(uintptr(fd), "proc connector")
	// Forks, execs and exits must not wake the daemon. A socket filter loads big-endian.
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: offsetOfEvent},
		{Code: unix.BPF_JMP | unix.BPF_JSET | unix.BPF_K, K: bits.ReverseBytes32(eventUID | eventGID), Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: 0xffff},
		{Code: unix.BPF_RET | unix.BPF_K},
	}
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 4<<20)
	err = errors.Join(
		unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}),
		unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: connectorGroup}),
		// Since 6.6 the second form keeps the kernel from sending other events; older ones ignore it.
		subscribe(fd, connectorListen), subscribe(fd, connectorListen, eventUID|eventGID),
	)
	if err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	return socket, nil
}

func subscribe(fd int, words ...uint32) error {
	size := uint32(4 * len(words))
	message, err := binary.Append(nil, binary.NativeEndian, slices.Concat(
		[]uint32{offsetOfEvent + size, unix.NLMSG_DONE, 0, 0},
		[]uint32{connectorGroup, connectorGroup, 0, 0, size},
		words,
	))
	if err != nil {
		return err
	}
	return unix.Sendto(fd, message, 0, &unix.SockaddrNetlink{Family: unix.AF_NETLINK})
}

func (c *Classifier) readConnector(socket *os.File, births chan<- uint64) {
	message := make([]byte, 256)
	for c.ctx.Err() == nil {
		n, err := socket.Read(message)
		switch {
		case errors.Is(err, unix.ENOBUFS):
			c.connectorOverruns.Add(1)
			c.reports.Warn("changes of uid were lost; rescanning")
			err = c.Scan(c.ctx)
		case err != nil:
			return
		case n >= credentialsEvent:
			var strays bool
			if strays, err = c.matchChangedIDs(binary.NativeEndian.Uint32(message[offsetOfProcess:])); strays {
				select {
				case births <- binary.NativeEndian.Uint64(message[offsetOfTime:]):
				default: // An earlier time is waiting, and covers this one.
				}
			}
		}
		if err != nil && c.ctx.Err() == nil {
			c.reports.Warn("cannot follow a change of uid", "error", err)
		}
	}
}

// matchChangedIDs reports whether the process may have left children behind: it has to move, or is gone.
func (c *Classifier) matchChangedIDs(pid uint32) (strays bool, err error) {
	changed, err := c.kernel.VisitTasks(classify.ClassifyScanModeSCAN_LIST, matcher.ScanRequest{Pid: pid})
	if err != nil {
		return false, err
	}
	queued, err := c.match(c.ctx, changed, 0, matcher.ScanRequest{Pid: pid})
	// A zombie has no executable either.
	_, exited := os.Readlink(fmt.Sprintf("/proc/%d/exe", pid))
	return queued || exited != nil, err
}

// matchNewborn matches the processes born since a change of ids, to which the kernel could not
// pass a decision on. Each look visits every task, so they are spaced.
func (c *Classifier) matchNewborn(births <-chan uint64) {
	for {
		select {
		case <-c.ctx.Done():
			return
		case since := <-births:
			newborn, err := c.listBorn(since)
			if err == nil {
				_, err = c.match(c.ctx, newborn, since, matcher.ScanRequest{})
			}
			if err != nil && c.ctx.Err() == nil {
				c.reports.Warn("cannot follow a change of uid", "error", err)
			}
			proc.Sleep(c.ctx, 100*time.Millisecond)
		}
	}
}
