package metrics

import (
	"net"
	"net/netip"
	"os"
	"testing"
)

func TestOnlyAnOpenSocketHasAnOwner(t *testing.T) {
	listener := mustListen(t, "127.0.0.1:0")
	client, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	from, to := netip.MustParseAddrPort(client.LocalAddr().String()), netip.MustParseAddrPort(client.RemoteAddr().String())
	if uid, found := socketOwner(from, to); !found || int(uid) != os.Getuid() {
		t.Errorf("the owner is %d, found=%v", uid, found)
	}
	if _, found := socketOwner(to, netip.AddrPortFrom(to.Addr(), 1)); found {
		t.Error("a listener was taken for a client")
	}
	client.Close()
	if uid, found := socketOwner(from, to); found {
		t.Errorf("a closed socket belongs to %d", uid)
	}
}
