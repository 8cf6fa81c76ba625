package control

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"
)

const (
	echoRoute  Route[string, string] = "echo"
	whoRoute   Route[struct{}, Peer] = "who"
	countRoute Route[uint8, uint8]   = "count"
	waitRoute  Route[struct{}, bool] = "wait"
)

// testServer closes hungUp when a caller of waitRoute leaves.
func testServer(hungUp chan struct{}) *Server {
	server := new(Server)
	echoRoute.Handle(server, func(_ Peer, text string) (string, error) {
		if text == "fail" {
			return "", ErrNotRoot
		}
		return text, nil
	})
	whoRoute.Handle(server, func(peer Peer, _ struct{}) (Peer, error) { return peer, nil })
	countRoute.Stream(server, func(_ context.Context, _ Peer, last uint8, send func(uint8) error) (err error) {
		for i := 0; i <= int(last) && err == nil; i++ {
			err = send(uint8(i))
		}
		return err
	})
	if hungUp != nil {
		waitRoute.Stream(server, func(ctx context.Context, _ Peer, _ struct{}, send func(bool) error) error {
			defer close(hungUp)
			err := send(true)
			<-ctx.Done()
			return err
		})
	}
	return server
}

func mustServe(t *testing.T, server *Server) (stateDir string) {
	t.Helper()
	// t.TempDir can be longer than a socket's address.
	stateDir, err := os.MkdirTemp("", "control")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(stateDir) })
	listener, err := Listen(stateDir)
	if err != nil {
		t.Fatal(err)
	}
	go server.Serve(t.Context(), listener)
	return stateDir
}

func TestCallsCarryRepliesErrorsAndCredentials(t *testing.T) {
	dir := mustServe(t, testServer(nil))
	if got, err := echoRoute.Call(t.Context(), dir, "two\nlines"); got != "two\nlines" || err != nil {
		t.Errorf("echo: %q, %v", got, err)
	}
	want := Peer{PID: os.Getpid(), UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}
	if got, err := whoRoute.Call(t.Context(), dir, struct{}{}); got != want || err != nil {
		t.Errorf("peer: %+v, %v; want %+v", got, err, want)
	}
	for _, c := range []struct {
		route      Route[string, string]
		text, want string
	}{
		{echoRoute, "fail", ErrNotRoot.Error()},
		{echoRoute, strings.Repeat("x", maxRootRequestBytes), "too long"},
		{"absent", "", "does not know"},
		{"count", "not a number", "malformed request"},
	} {
		if _, err := c.route.Call(t.Context(), dir, c.text); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", c.route, err, c.want)
		}
	}
}

func TestNoDaemon(t *testing.T) {
	if _, err := echoRoute.Call(t.Context(), "/nonexistent", ""); !errors.Is(err, ErrNoDaemon) {
		t.Errorf("got %v", err)
	}
}

func TestStreamEndsWhenTheClientLeaves(t *testing.T) {
	hungUp := make(chan struct{})
	if _, err := waitRoute.Call(t.Context(), mustServe(t, testServer(hungUp)), struct{}{}); err != nil {
		t.Fatal(err)
	}
	select {
	case <-hungUp:
	case <-time.After(time.Minute):
		t.Error("the handler is still running")
	}
}

func TestSilentClientHoldsUpNobody(t *testing.T) {
	dir := mustServe(t, testServer(nil))
	silent, err := dial(t.Context(), dir)
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	if _, err := echoRoute.Call(t.Context(), dir, "hello"); err != nil {
		t.Error(err)
	}
	// Had the call waited for the silent client to time out, its refusal would be here to read.
	_ = silent.SetReadDeadline(time.Now().Add(10 * time.Millisecond))
	if _, err := silent.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("the silent client was dealt with first: %v", err)
	}
}

func TestQuotas(t *testing.T) {
	open := quota{byUser: map[uint32]int{}}
	var held []Peer
	takeAll := func(uid uint32) (granted int) {
		for granted < 1000 && open.take(Peer{UID: uid}) {
			held = append(held, Peer{UID: uid})
			granted++
		}
		return granted
	}
	for uid := uint32(1); uid <= connectionsAllUsers/connectionsPerUser; uid++ {
		if got := takeAll(uid); got != connectionsPerUser {
			t.Fatalf("uid %d got %d connections, want %d", uid, got, connectionsPerUser)
		}
	}
	if got := takeAll(5000); got != 0 {
		t.Errorf("%d connections past the total", got)
	}
	if got := takeAll(0); got != 1000 {
		t.Errorf("root was refused after %d connections", got)
	}
	for _, peer := range held {
		open.release(peer)
	}
	if open.total != 0 || len(open.byUser) != 0 {
		t.Errorf("left over: %d, %v", open.total, open.byUser)
	}
}

// recordedConn plays a client's bytes, and keeps the server's.
type recordedConn struct {
	net.Conn
	in  io.Reader
	out bytes.Buffer
}

func (c *recordedConn) Read(p []byte) (int, error)     { return c.in.Read(p) }
func (c *recordedConn) Write(p []byte) (int, error)    { return c.out.Write(p) }
func (*recordedConn) SetReadDeadline(time.Time) error  { return nil }
func (*recordedConn) SetWriteDeadline(time.Time) error { return nil }

func FuzzProtocol(f *testing.F) {
	for _, seed := range []string{
		`{"route":"echo","body":"hi"}`, `{"route":"count","body":3}`, `{"route":"who","body":{"UID":0}}`, `{"route":"echo"}`, `[`, "",
	} {
		f.Add([]byte(seed + "\n"))
	}
	server := testServer(nil)
	f.Fuzz(func(t *testing.T, sent []byte) {
		conn := &recordedConn{in: bytes.NewReader(sent)}
		server.converse(t.Context(), Peer{UID: 1000}, conn)
		if conn.out.Len() == 0 {
			t.Fatal("no answer")
		}
		for lines := bufio.NewReader(&conn.out); ; {
			line, err := lines.ReadBytes('\n')
			if err != nil && len(line) == 0 {
				return
			}
			var answer reply
			if err != nil || json.Unmarshal(line, &answer) != nil || (answer.Error == "") == (answer.Body == nil) {
				t.Fatalf("%q is not a line with either an error or a body", line)
			}
			if peer := (Peer{UID: 1000}); json.Unmarshal(answer.Body, &peer) == nil && peer.UID != 1000 {
				t.Fatalf("the caller became %+v", peer)
			}
		}
	})
}
