package control

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Root has no quota, so other users can never lock it out.
const (
	connectionsPerUser  = 16
	connectionsAllUsers = 256
)

// ErrNotRoot is the answer to a request that only root may make.
var ErrNotRoot = errors.New("only root may do that")

// Peer is the caller, as the kernel recorded it at connect.
type Peer struct {
	PID      int
	UID, GID uint32
}

// IsRoot reports whether the caller may change things.
func (p Peer) IsRoot() bool { return p.UID == 0 }

// listenOpen replaces path with a socket that every user may connect to.
func listenOpen(path string) (*net.UnixListener, error) {
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: path, Net: "unix"})
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, 0o666); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

// Accept runs serve for each connection until ctx ends, or refuse if its user has too many.
// It closes the connections and the listener.
func Accept(ctx context.Context, listener *net.UnixListener, serve func(Peer, net.Conn), refuse func(net.Conn)) {
	defer listener.Close()
	defer context.AfterFunc(ctx, func() { _ = listener.SetDeadline(time.Now()) })()
	open := quota{byUser: map[uint32]int{}}
	for ctx.Err() == nil {
		conn, err := listener.AcceptUnix()
		if err != nil {
			// Out of descriptors, most likely: let some close.
			time.Sleep(10 * time.Millisecond)
			continue
		}
		peer, err := peerOf(conn)
		if err != nil || !open.take(peer) {
			refuse(conn)
			_ = conn.Close()
			continue
		}
		go func() {
			defer open.release(peer)
			defer conn.Close()
			serve(peer, conn)
		}()
	}
}

func peerOf(conn *net.UnixConn) (Peer, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return Peer{}, err
	}
	var cred *unix.Ucred
	var credErr error
	err = raw.Control(func(fd uintptr) {
		cred, credErr = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
	})
	if err = errors.Join(err, credErr); err != nil {
		return Peer{}, err
	}
	return Peer{PID: int(cred.Pid), UID: cred.Uid, GID: cred.Gid}, nil
}

type quota struct {
	mu     sync.Mutex
	byUser map[uint32]int
	total  int
}

func (q *quota) take(peer Peer) bool {
	if peer.IsRoot() {
		return true
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.total >= connectionsAllUsers || q.byUser[peer.UID] >= connectionsPerUser {
		return false
	}
	q.total++
	q.byUser[peer.UID]++
	return true
}

func (q *quota) release(peer Peer) {
	if peer.IsRoot() {
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.total--
	if q.byUser[peer.UID]--; q.byUser[peer.UID] == 0 {
		delete(q.byUser, peer.UID)
	}
}
