// Package metrics holds the Prometheus collectors and their HTTP server.
package metrics

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"runtime/debug"
	"time"

	"corral/internal/nss"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/prometheus/exporter-toolkit/web"
	"golang.org/x/net/netutil"
)

// DefaultAddress is on loopback, because the metrics name every user and what they use.
const DefaultAddress = "127.0.0.1:9742"

// Any local user can connect, and must not use up the daemon's descriptors or memory.
const (
	maxConnections = 128
	maxScrapes     = 4
)

// Serve binds the addresses and returns; it serves /metrics in the background until ctx ends.
// Empty addresses are skipped. configFile is exporter-toolkit's, for TLS and passwords, or "".
func Serve(ctx context.Context, addresses []string, configFile string, registry prometheus.Gatherer, accounts *nss.Cache, log *slog.Logger) error {
	if err := web.Validate(configFile); err != nil {
		return fmt.Errorf("web configuration %s: %w", configFile, err)
	}
	listeners, err := listen(addresses)
	if err != nil || len(listeners) == 0 {
		return err
	}
	server := &http.Server{
		Handler:        gate{accounts, configFile}.before(handler(registry, log)),
		ReadTimeout:    10 * time.Second,
		WriteTimeout:   time.Minute,
		IdleTimeout:    2 * time.Minute,
		MaxHeaderBytes: 16 << 10,
	}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	go func() {
		err := web.ServeMultiple(listeners, server, &web.FlagConfig{WebConfigFile: &configFile}, log)
		if !errors.Is(err, http.ErrServerClosed) {
			log.Error("metrics are no longer served", "error", err)
		}
	}()
	return nil
}

func listen(addresses []string) ([]net.Listener, error) {
	var listeners []net.Listener
	for _, address := range addresses {
		if address == "" {
			continue
		}
		listener, err := net.Listen("tcp", address)
		if err != nil {
			for _, opened := range listeners {
				_ = opened.Close()
			}
			return nil, fmt.Errorf("serve metrics: %w; choose another --web.listen-address", err)
		}
		listeners = append(listeners, netutil.LimitListener(listener, maxConnections))
	}
	return listeners, nil
}

func handler(registry prometheus.Gatherer, log *slog.Logger) http.Handler {
	scrape := promhttp.HandlerFor(registry, promhttp.HandlerOpts{
		ErrorLog:            slog.NewLogLogger(log.Handler(), slog.LevelWarn),
		ErrorHandling:       promhttp.ContinueOnError,
		MaxRequestsInFlight: maxScrapes,
	})
	// A scrape's garbage is several times the daemon's live heap, and an idle daemon would keep it.
	release := time.AfterFunc(time.Hour, debug.FreeOSMemory)
	release.Stop()
	mux := http.NewServeMux()
	mux.HandleFunc("GET /metrics", func(response http.ResponseWriter, request *http.Request) {
		// Compression is a fifth of a scrape's time, and saves nothing on loopback.
		if peer, err := netip.ParseAddrPort(request.RemoteAddr); err == nil && peer.Addr().IsLoopback() {
			request.Header.Del("Accept-Encoding")
		}
		buffered := bufferedResponse{response, bufio.NewWriterSize(response, 64<<10)}
		scrape.ServeHTTP(buffered, request)
		_ = buffered.body.Flush()
		release.Reset(time.Second)
	})
	mux.HandleFunc("GET /-/healthy", func(http.ResponseWriter, *http.Request) {})
	mux.Handle("GET /{$}", http.RedirectHandler("metrics", http.StatusFound))
	return mux
}

// bufferedResponse spares a system call for each 4 KB that the encoder writes.
type bufferedResponse struct {
	http.ResponseWriter
	body *bufio.Writer
}

func (r bufferedResponse) Write(data []byte) (int, error) { return r.body.Write(data) }
