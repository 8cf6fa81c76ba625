package daemon

import (
	"context"
	"errors"
	"os"
	"time"

	"corral/cmd/internal/api"
	"corral/internal/control"
	"corral/loader"
	"corral/loader/matcher"
)

// The requests of `corral explain`.
const (
	ExplainRoute control.Route[api.Query, api.Report] = "explain"
	HoldRoute    control.Route[int, loader.Hold]      = "hold"
)

const explainPatience = 5 * time.Second

var errNotYours = errors.New("only root may ask about another user or their process")

func (d *daemon) explainRoutes(server *control.Server) {
	HoldRoute.Handle(server, func(peer control.Peer, pid int) (loader.Hold, error) {
		pid, err := peer.HostPID(pid)
		if err != nil {
			return loader.Hold{}, err
		}
		if !mayAsk(peer, api.Query{PID: pid}) {
			return loader.Hold{}, errNotYours
		}
		return d.classifier.HoldOn(pid), nil
	})
	ExplainRoute.Handle(server, func(peer control.Peer, query api.Query) (_ api.Report, err error) {
		if query.PID, err = peer.HostPID(query.PID); err != nil {
			return api.Report{}, err
		}
		if !mayAsk(peer, query) {
			return api.Report{}, errNotYours
		}
		ctx, cancel := context.WithTimeout(context.Background(), explainPatience)
		defer cancel()
		files := d.files.Load()
		report, err := api.Explainer{
			Rules: files.Rules, Bound: d.placing.Load().bound, Keeper: d.units, Accounts: d.accounts, Mounts: d.tree.Mounts(), Root: d.tree.Root(),
			OnlyUnder: d.OnlyUnder, Leave: d.Leave, DaemonPID: os.Getpid(), HoldOn: d.classifier.HoldOn, Systemd: d.units.Host(),
		}.Explain(ctx, query)
		// The pid may have changed hands meanwhile.
		if err == nil && !peer.IsRoot() && (report.UID != peer.UID || report.RealUID != peer.UID) {
			return api.Report{}, errNotYours
		}
		return report, err
	})
}

// mayAsk lets a question about a missing process through, to get the better error.
func mayAsk(peer control.Peer, query api.Query) bool {
	if peer.IsRoot() || query.PID == 0 {
		return peer.IsRoot() || query.UID == peer.UID
	}
	running, err := matcher.Inspect(query.PID)
	return err != nil || running.UID == peer.UID && running.RealUID == peer.UID
}
