package api

import (
	"corral/accounting"
	"corral/internal/control"
)

// PodsRoute has the daemon read the pods' files, and returns once their rules bind. The reply has, by a pod's uid, why
// a rule of its annotation does not.
const PodsRoute control.Route[accounting.Sources, map[string]string] = "pods"

// PodRoutes serves corral-kubernetes.
func PodRoutes(server *control.Server, engine *accounting.Engine) {
	PodsRoute.Handle(server, func(peer control.Peer, sources accounting.Sources) (map[string]string, error) {
		if !peer.IsRoot() {
			return nil, control.ErrNotRoot
		}
		return engine.BindPods(sources)
	})
}
