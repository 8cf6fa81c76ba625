package api

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"corral/internal/control"
	"corral/internal/nss"
	"corral/loader"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

// libcgroup's socket: a request is a pid and a flag, and the only reply is success.
const (
	cgredSocket  = "/run/cgred.socket"
	cgredSuccess = "SUCCESS_STORE_PID\x00"
	cgredTimeout = 5 * time.Second
)

var cgredFlags = map[int32]loader.Stickiness{0: loader.StickySelf, 1: loader.StickyDescendants, 2: loader.NotSticky}

// SocketOwner is who, beside root, may use libcgroup's socket. The zero value is nobody.
type SocketOwner struct{ UID, GID uint32 }

// ResolveSocketOwner takes names or numbers; "" is root.
func ResolveSocketOwner(user, group string) (SocketOwner, error) {
	var ds source.Diagnostics
	resolver := cgconfig.Resolver{Accounts: nss.System{}, Diagnostics: &ds}
	owners := resolver.Resolve(cgconfig.Perm{Task: cgconfig.Access{
		User: cgconfig.Account{Name: cmp.Or(user, "0")}, Group: cgconfig.Account{Name: cmp.Or(group, "0")},
	}})
	if ds.Has(source.Error) {
		return SocketOwner{}, errors.New(ds[len(ds)-1].Cause)
	}
	return SocketOwner{UID: uint32(owners.Task.UID), GID: uint32(owners.Task.GID)}, nil
}

// GiveCgred changes the owner of libcgroup's socket, if that is served.
func (s *Placer) GiveCgred(owner SocketOwner) {
	if !s.servesCgred.Load() {
		return
	}
	if err := os.Lchown(cgredSocket, int(owner.UID), int(owner.GID)); err != nil {
		s.Log.Warn("cannot change the owner of libcgroup's socket", "error", err)
	}
}

// ListenCgred makes libcgroup's socket, so that its cgexec and PAM module cooperate, and returns
// the function that serves it. If the socket cannot be had, that is logged and nothing is served.
func (s *Placer) ListenCgred(owner SocketOwner) (serve func(context.Context)) {
	listener, err := listenCgred(owner)
	if err != nil {
		s.Log.Warn("libcgroup's own cgexec cannot exempt a process", "error", err)
		return func(context.Context) {}
	}
	s.servesCgred.Store(true)
	return func(ctx context.Context) {
		control.Accept(ctx, listener, func(peer control.Peer, conn net.Conn) {
			_ = conn.SetDeadline(time.Now().Add(cgredTimeout))
			if err := s.answerCgred(peer, conn); err != nil {
				s.Log.Debug("refused a request on "+cgredSocket, "caller_uid", peer.UID, "error", err)
			}
		}, func(net.Conn) {})
	}
}

func listenCgred(owner SocketOwner) (*net.UnixListener, error) {
	if conn, err := net.DialTimeout("unix", cgredSocket, time.Second); err == nil {
		return nil, errors.Join(fmt.Errorf("another daemon, such as cgrulesengd, serves %s", cgredSocket), conn.Close())
	}
	if err := os.Remove(cgredSocket); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	// The mode is the permission check, so it is set before the socket has a name.
	private := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		var chmodErr error
		err := raw.Control(func(fd uintptr) { chmodErr = unix.Fchmod(int(fd), 0o600) })
		return errors.Join(err, chmodErr)
	}}
	listener, err := private.Listen(context.Background(), "unix", cgredSocket)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(os.Chown(cgredSocket, int(owner.UID), int(owner.GID)), os.Chmod(cgredSocket, 0o660)); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener.(*net.UnixListener), nil
}

func readCgredRequest(conn io.Reader) (pid int, degree loader.Stickiness, err error) {
	var request struct{ PID, Flag int32 }
	if err := binary.Read(conn, binary.NativeEndian, &request); err != nil {
		return 0, 0, err
	}
	degree, known := cgredFlags[request.Flag]
	if !known {
		return 0, 0, fmt.Errorf("unknown flag %d", request.Flag)
	}
	return int(request.PID), degree, nil
}

func (s *Placer) answerCgred(peer control.Peer, conn io.ReadWriter) error {
	pid, degree, err := readCgredRequest(conn)
	if err != nil {
		return err
	}
	if pid, err = peer.HostPID(pid); err != nil {
		return err
	}
	subject, err := hold(pid)
	if err != nil {
		return err
	}
	defer subject.close()
	if !peer.IsRoot() && !subject.belongsTo(peer.UID) {
		return fmt.Errorf("process %d belongs to another user", subject.pid)
	}
	if _, err := s.stick(subject, degree); err != nil {
		return err
	}
	_, err = io.WriteString(conn, cgredSuccess)
	return err
}
