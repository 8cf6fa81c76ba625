// Package api serves the routes of the control socket: placement, limits and explain.
package api

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync/atomic"

	"corral/internal/control"
	"corral/loader"
	"corral/loader/cgroupfs"
	"corral/loader/hierarchy"
	"corral/loader/matcher"
	"corral/loader/systemd"
	"corral/rules"
)

// PlaceRoute is the request of cgexec and cgclassify.
const PlaceRoute control.Route[PlaceRequest, struct{}] = "place"

// PlaceRequest asks for one process to be moved, exempted from the rules, or both.
type PlaceRequest struct {
	// PID is 0 for the caller.
	PID int `json:"pid"`
	// Targets are the cgroups to move to. With ByRules, the rules choose them instead, matching
	// Command if that is given, and then the real ids in place of the effective ones.
	Targets []PlaceTarget `json:"targets,omitempty"`
	ByRules bool          `json:"by_rules,omitempty"`
	Command string        `json:"command,omitempty"`
	// Sticky is nil to leave the process's stickiness as it is.
	Sticky *loader.Stickiness `json:"sticky,omitempty"`
}

// PlaceTarget is a cgroup in the hierarchy with that ID.
type PlaceTarget struct {
	Hierarchy int    `json:"hierarchy"`
	Cgroup    string `json:"cgroup"`
}

// Placer answers requests in the daemon.
type Placer struct {
	Classifier *loader.Classifier
	Tree       *hierarchy.Manager
	Units      *systemd.Keeper
	// Rules returns the rules in force.
	Rules  func() *rules.Bound
	Leave  matcher.Leave
	DryRun bool
	Log    *slog.Logger

	servesCgred atomic.Bool
}

// Routes adds the service to the control socket.
func (s *Placer) Routes(server *control.Server) {
	PlaceRoute.Handle(server, func(peer control.Peer, request PlaceRequest) (struct{}, error) {
		return struct{}{}, s.place(peer, request)
	})
	ExecRoute.Handle(server, s.exec)
}

func (s *Placer) place(peer control.Peer, request PlaceRequest) error {
	if request.Sticky != nil && !slices.Contains([]loader.Stickiness{loader.NotSticky, loader.StickySelf, loader.StickyDescendants}, *request.Sticky) {
		return errors.New("unknown degree of stickiness")
	}
	if s.DryRun && (request.ByRules || len(request.Targets) > 0) {
		return errors.New("the daemon is in a dry run, and moves nothing")
	}
	subject, err := holdFor(peer, request.PID)
	if err != nil {
		return err
	}
	defer subject.close()
	if !peer.IsRoot() {
		if err := s.authorize(peer, subject, request); err != nil {
			return err
		}
	}

	// Exempt first: that waits out any move which the rules have already decided.
	var before loader.Stickiness
	if request.Sticky != nil {
		if before, err = s.stick(subject, *request.Sticky); err != nil {
			return err
		}
	}
	if err = s.move(subject, request); err != nil && request.Sticky != nil {
		if !subject.isAlive() {
			before = loader.NotSticky
		}
		_ = s.Classifier.Stick(subject.pid, before)
	}
	if err == nil {
		s.Log.Debug("placed on request", "pid", subject.pid, "caller_uid", peer.UID, "targets", request.Targets)
	}
	return err
}

func (s *Placer) stick(subject *process, degree loader.Stickiness) (before loader.Stickiness, err error) {
	before = s.Classifier.HoldOn(subject.pid).Sticky
	// cgexec asks every time, which must not weaken what the process has inherited.
	if degree == loader.StickySelf && before == loader.StickyDescendants {
		degree = before
	}
	if err := s.Classifier.Stick(subject.pid, degree); err != nil {
		return before, fmt.Errorf("process %d: %w", subject.pid, err)
	}
	return before, nil
}

// authorize lets users move their own processes into groups that the administrator has opened
// to them. Only such a move earns an exemption from the rules.
func (s *Placer) authorize(peer control.Peer, subject *process, request PlaceRequest) error {
	if !subject.belongsTo(peer.UID) {
		return fmt.Errorf("process %d belongs to another user", subject.pid)
	}
	if request.ByRules || len(request.Targets) == 0 {
		return errors.New("only root may do that without naming a group")
	}
	cgroups, err := cgroupfs.CgroupsOf(subject.pid)
	if err != nil {
		return err
	}
	if glob := s.Leave.Covering(slices.Collect(maps.Values(cgroups))...); glob != "" {
		return fmt.Errorf("process %d is in a container or job (%s), which only root may take it out of", subject.pid, glob)
	}
	caller, err := credentialsOf(peer)
	if err != nil {
		return err
	}
	return s.eachTarget(request.Targets, func(m *cgroupfs.Mount, cgroup string) error { return m.CheckGrant(cgroup, caller) })
}

func (s *Placer) move(subject *process, request PlaceRequest) error {
	if request.ByRules {
		return PlaceByRules(s.Rules(), s.Tree, s.Leave, s.Units, subject.pid, request.Command)
	}
	if len(request.Targets) == 0 && !subject.isAlive() {
		return subject.gone()
	}
	if len(request.Targets) == 0 {
		return nil
	}
	return s.Classifier.Overrule(subject.pid, func() error { return s.eachTarget(request.Targets, subject.moveTo) })
}

func (s *Placer) eachTarget(targets []PlaceTarget, do func(m *cgroupfs.Mount, cgroup string) error) error {
	mounts := s.Tree.Mounts()
	if len(targets) > len(mounts) {
		return errors.New("more groups than there are hierarchies")
	}
	for _, target := range targets {
		m := mounts.ByID(target.Hierarchy)
		if m == nil {
			return fmt.Errorf("the daemon does not know hierarchy %d; run `corral reload`", target.Hierarchy)
		}
		if err := do(m, target.Cgroup); err != nil {
			return err
		}
	}
	return nil
}
