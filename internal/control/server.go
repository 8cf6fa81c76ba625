package control

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"time"
)

const ioTimeout = 10 * time.Second

type handler func(ctx context.Context, peer Peer, body json.RawMessage, send func(any) error) error

// Server answers requests. Add the routes before serving. The zero value is ready.
type Server struct {
	routes map[string]handler
}

// Handle answers the route with one reply. Any local user may call it: answer checks peer.
func (route Route[Request, Reply]) Handle(server *Server, answer func(peer Peer, body Request) (Reply, error)) {
	route.Stream(server, func(_ context.Context, peer Peer, body Request, send func(Reply) error) error {
		item, err := answer(peer, body)
		if err != nil {
			return err
		}
		return send(item)
	})
}

// Stream answers the route with many replies. The context ends when the client hangs up.
func (route Route[Request, Reply]) Stream(server *Server, answer func(ctx context.Context, peer Peer, body Request, send func(Reply) error) error) {
	if server.routes == nil {
		server.routes = map[string]handler{}
	}
	server.routes[string(route)] = func(ctx context.Context, peer Peer, raw json.RawMessage, send func(any) error) error {
		var body Request
		if err := json.Unmarshal(raw, &body); err != nil {
			return fmt.Errorf("malformed request: %w", err)
		}
		return answer(ctx, peer, body, func(item Reply) error { return send(item) })
	}
}

// Listen makes the control socket. The caller holds the daemon's lock.
func Listen(stateDir string) (*net.UnixListener, error) {
	return listenOpen(socketPath(stateDir))
}

// Serve answers connections until ctx ends.
func (s *Server) Serve(ctx context.Context, listener *net.UnixListener) {
	Accept(ctx, listener, func(peer Peer, conn net.Conn) { s.converse(ctx, peer, conn) }, func(conn net.Conn) {
		_ = writeReply(conn, reply{Error: "too many connections to the daemon from this user"})
	})
}

func (s *Server) converse(ctx context.Context, peer Peer, conn net.Conn) {
	if err := s.answer(ctx, peer, conn); err != nil {
		_ = writeReply(conn, reply{Error: err.Error()})
	}
}

func (s *Server) answer(ctx context.Context, peer Peer, conn net.Conn) error {
	_ = conn.SetReadDeadline(time.Now().Add(ioTimeout))
	longest := int64(maxRequestBytes)
	if peer.IsRoot() {
		longest = maxRootRequestBytes
	}
	line, err := bufio.NewReader(io.LimitReader(conn, longest)).ReadBytes('\n')
	if err != nil {
		return errors.New("the request is incomplete or too long")
	}
	var asked request
	if err := json.Unmarshal(line, &asked); err != nil {
		return fmt.Errorf("malformed request: %w", err)
	}
	route, known := s.routes[asked.Route]
	if !known {
		return fmt.Errorf("the daemon does not know the request %q; it may be an older version", asked.Route)
	}

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	_ = conn.SetReadDeadline(time.Time{})
	go func() {
		// A client sends nothing more, so this returns when it hangs up.
		_, _ = conn.Read(make([]byte, 1))
		cancel()
	}()
	return route(ctx, peer, asked.Body, func(item any) error {
		body, err := json.Marshal(item)
		if err != nil {
			return err
		}
		return writeReply(conn, reply{Body: body})
	})
}

func writeReply(conn net.Conn, line reply) error {
	_ = conn.SetWriteDeadline(time.Now().Add(ioTimeout))
	return json.NewEncoder(conn).Encode(line)
}
