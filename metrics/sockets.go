package metrics

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// socketOwner finds the uid of the client's end of a local connection. One that has been closed has none.
func socketOwner(client, server netip.AddrPort) (uid uint32, found bool) {
	plain := func(end netip.AddrPort) netip.AddrPort {
		return netip.AddrPortFrom(end.Addr().Unmap().WithZone(""), end.Port())
	}
	client, server = plain(client), plain(server)
	if uid, inode, err := askSockDiag(client, server); err == nil {
		return uid, inode != 0
	}
	// The kernel's tcp_diag is a module, which may be missing. These list every socket, which is slow on a busy server.
	proc, _ := procfs.NewDefaultFS()
	ipv4, _ := proc.NetTCP()  //nolint:staticcheck // Its successor needs that module.
	ipv6, _ := proc.NetTCP6() //nolint:staticcheck // The same.
	for _, socket := range slices.Concat(ipv4, ipv6) {
		from, _ := netip.AddrFromSlice(socket.LocalAddr)
		to, _ := netip.AddrFromSlice(socket.RemAddr)
		if socket.Inode != 0 && plain(netip.AddrPortFrom(from, uint16(socket.LocalPort))) == client && plain(netip.AddrPortFrom(to, uint16(socket.RemPort))) == server {
			return uint32(socket.UID), true
		}
	}
	return 0, false
}

// inetDiagSockID is struct inet_diag_sockid of sock_diag(7).
type inetDiagSockID struct {
	SourcePort, DestinationPort [2]byte
	Source, Destination         [16]byte
	Interface                   uint32
	Cookie                      uint64
}

func askSockDiag(from, to netip.AddrPort) (uid, inode uint32, err error) {
	request := struct {
		unix.NlMsghdr
		Family, Protocol, _, _ uint8
		States                 uint32
		ID                     inetDiagSockID
	}{Family: unix.AF_INET6, Protocol: unix.IPPROTO_TCP, States: ^uint32(0), ID: inetDiagSockID{Cookie: ^uint64(0)}}
	if from.Addr().Is4() {
		request.Family = unix.AF_INET
	}
	request.NlMsghdr = unix.NlMsghdr{Len: uint32(binary.Size(request)), Type: unix.SOCK_DIAG_BY_FAMILY, Flags: unix.NLM_F_REQUEST}
	binary.BigEndian.PutUint16(request.ID.SourcePort[:], from.Port())
	binary.BigEndian.PutUint16(request.ID.DestinationPort[:], to.Port())
	copy(request.ID.Source[:], from.Addr().AsSlice())
	copy(request.ID.Destination[:], to.Addr().AsSlice())

	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, unix.NETLINK_SOCK_DIAG)
	if err != nil {
		return 0, 0, err
	}
	defer unix.Close(fd)
	message, _ := binary.Append(nil, binary.NativeEndian, request)
	if _, err := unix.Write(fd, message); err != nil {
		return 0, 0, err
	}
	var answer struct {
		unix.NlMsghdr
		_          uint32
		ID         inetDiagSockID
		_          [3]uint32
		UID, Inode uint32
	}
	message = make([]byte, 1024)
	if _, _, err := unix.Recvfrom(fd, message, unix.MSG_DONTWAIT); err != nil {
		return 0, 0, err
	}
	// For a connection that is gone, the kernel gives any socket that listens on its port.
	if _, err = binary.Decode(message, binary.NativeEndian, &answer); answer.Type != unix.SOCK_DIAG_BY_FAMILY || answer.ID.DestinationPort != request.ID.DestinationPort {
		err = unix.ENOENT
	}
	return answer.UID, answer.Inode, err
}
