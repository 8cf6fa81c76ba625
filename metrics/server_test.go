package metrics

import (
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/crypto/bcrypt"

	"corral/internal/nss"
	"corral/internal/probe"
)

func serve(t *testing.T, configFile string, addresses ...string) error {
	registry := NewRegistry("1.2.3", func() []probe.Feature { return []probe.Feature{{Name: "deny", Degraded: true}} })
	return Serve(t.Context(), addresses, configFile, registry, nss.NewCache(), slog.New(slog.DiscardHandler))
}

func mustListen(t *testing.T, address string) net.Listener {
	t.Helper()
	listener, err := net.Listen("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	return listener
}

func freeAddress(t *testing.T) string {
	listener := mustListen(t, "127.0.0.1:0")
	defer listener.Close()
	return listener.Addr().String()
}

func mustGet(t *testing.T, url string) (status int, body string) {
	t.Helper()
	response, err := http.Get(url)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	return response.StatusCode, string(text)
}

func mustWrite(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "web.yml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestServeAnswersAsSoonAsItReturns(t *testing.T) {
	address := freeAddress(t)
	if err := serve(t, "", "", address); err != nil {
		t.Fatal(err)
	}
	_, body := mustGet(t, "http://"+address+"/")
	for _, want := range []string{`version="1.2.3"} 1`, `corral_feature_degraded{feature="deny"} 1`, "process_resident_memory_bytes"} {
		if !strings.Contains(body, want) {
			t.Errorf("no %s in:\n%s", want, body)
		}
	}
}

func TestBusyPortFailsAndFreesTheOthers(t *testing.T) {
	busy := mustListen(t, "127.0.0.1:0").Addr().String()
	free := freeAddress(t)
	if err := serve(t, "", free, busy); err == nil || !strings.Contains(err.Error(), busy) {
		t.Errorf("got %v, want an error that names %s", err, busy)
	}
	mustListen(t, free)
}

func TestBadWebConfigurationFailsAtOnce(t *testing.T) {
	path := mustWrite(t, "no_such_key: 1\n")
	if err := serve(t, path, freeAddress(t)); err == nil || !strings.Contains(err.Error(), path) {
		t.Errorf("got %v, want an error that names the file", err)
	}
}

func TestPasswordIsRequiredWhenConfigured(t *testing.T) {
	hash, _ := bcrypt.GenerateFromPassword([]byte("secret"), bcrypt.MinCost)
	address := freeAddress(t)
	if err := serve(t, mustWrite(t, "basic_auth_users:\n  scraper: "+string(hash)+"\n"), address); err != nil {
		t.Fatal(err)
	}
	for login, want := range map[string]int{"": 401, "scraper:wrong@": 401, "scraper:secret@": 200} {
		if status, _ := mustGet(t, "http://"+login+address+"/metrics"); status != want {
			t.Errorf("login %q: status %d, want %d", login, status, want)
		}
	}
}
