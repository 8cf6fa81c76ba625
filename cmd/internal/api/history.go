package api

import (
	"sync"
	"time"

	"corral/accounting"
	"corral/accounting/history"
	"corral/internal/control"
	"corral/rules/rctl"
)

// Root has the daemon write what it holds, and reads the file. Others have the daemon read their part.
const (
	FlushRoute  control.Route[struct{}, struct{}]            = "history.flush"
	ReportRoute control.Route[history.Query, history.Report] = "history.report"
)

const (
	// Users' reports take turns, each followed by reportRest times its length.
	reportRest = 4
	// usersFlush is how often they can make the daemon write.
	usersFlush = 5 * time.Second
)

// HistoryRoutes serves `corral report`.
func HistoryRoutes(server *control.Server, engine *accounting.Engine, path string) {
	FlushRoute.Handle(server, func(peer control.Peer, _ struct{}) (struct{}, error) {
		if !peer.IsRoot() {
			return struct{}{}, control.ErrNotRoot
		}
		return struct{}{}, engine.FlushHistory()
	})
	var turn sync.Mutex
	var flushed time.Time
	ReportRoute.Handle(server, func(peer control.Peer, query history.Query) (history.Report, error) {
		if query.UID != nil && *query.UID != peer.UID {
			return history.Report{}, rctl.Refuse(rctl.NotPermitted, "only root reads the history of others")
		}
		query.UID = &peer.UID
		turn.Lock()
		began := time.Now()
		defer func() { time.AfterFunc(reportRest*time.Since(began), turn.Unlock) }()
		if time.Since(flushed) > usersFlush {
			// What is missing shows as a gap.
			_ = engine.FlushHistory()
			flushed, began = time.Now(), time.Now()
		}
		return history.MakeReport(path, query)
	})
}
