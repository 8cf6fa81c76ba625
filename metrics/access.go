package metrics

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"time"

	"go.yaml.in/yaml/v2"

	"corral/internal/nss"
)

// ReadersGroup lets its members read everyone's usage.
const ReadersGroup = "corral"

const groupPatience = 2 * time.Second

// gate keeps the machine's login accounts from reading what the others use.
type gate struct {
	accounts   *nss.Cache
	configFile string
}

func (g gate) before(next http.Handler) http.Handler {
	return http.HandlerFunc(func(response http.ResponseWriter, request *http.Request) {
		if err := g.check(request); err != nil && !g.hasAuthenticated(request) {
			http.Error(response, err.Error(), http.StatusForbidden)
			return
		}
		next.ServeHTTP(response, request)
	})
}

func (g gate) check(request *http.Request) error {
	local, isTCP := request.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	peer, err := netip.ParseAddrPort(request.RemoteAddr)
	if err != nil || !isTCP || !isOwnAddress(peer.Addr()) {
		return err
	}
	uid, found := socketOwner(peer, local.AddrPort())
	if !found {
		return fmt.Errorf("the metrics show what every user uses, and the owner of %v cannot be found", peer)
	}
	if uid = nss.OwnerOfSubordinate(uid); nss.IsSystemAccount(uid) || g.isReader(uid) {
		return nil
	}
	return fmt.Errorf("the metrics show what every user uses, so uid %d needs to be in the group %s; `rctl -u` and `corral top` show your own", uid, ReadersGroup)
}

func isOwnAddress(address netip.Addr) bool {
	if address.IsLoopback() {
		return true
	}
	own, _ := net.InterfaceAddrs()
	return slices.ContainsFunc(own, func(a net.Addr) bool {
		network, isIP := a.(*net.IPNet)
		return isIP && network.IP.Equal(address.AsSlice())
	})
}

func (g gate) isReader(uid uint32) bool {
	g.accounts.Fetch(groupPatience, nss.GIDOf(ReadersGroup), nss.GroupsOf(uid))
	readers, err := g.accounts.Known(nss.GIDOf(ReadersGroup))
	user, _ := g.accounts.Known(nss.GroupsOf(uid))
	return err == nil && slices.Contains(user.Groups, readers.ID)
}

// hasAuthenticated relies on exporter-toolkit, which lets a request come this far only with a password if it has any.
func (g gate) hasAuthenticated(request *http.Request) bool {
	var config struct {
		Users map[string]string `yaml:"basic_auth_users"`
	}
	text, _ := os.ReadFile(g.configFile)
	return request.TLS != nil && len(request.TLS.VerifiedChains) > 0 || yaml.Unmarshal(text, &config) == nil && len(config.Users) > 0
}
