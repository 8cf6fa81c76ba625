package cgtools

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"corral/cmd/internal/api"
	"corral/internal/control"
	"corral/internal/nss"
	"corral/loader"
	"corral/loader/hierarchy"
	"corral/rules"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

// daemonPatience keeps a stuck daemon from holding up every cgexec.
const daemonPatience = 15 * time.Second

// PlaceFlags are the options of cgexec and cgclassify.
type PlaceFlags struct {
	Groups               []string
	Sticky, CancelSticky bool
	// ReplaceIdle ends the idle process of the scope, now that it has a real one.
	ReplaceIdle bool
}

// placer moves processes through the daemon where that is needed, and otherwise by itself.
type placer struct {
	*Host
	request     api.PlaceRequest
	replaceIdle bool
	// bound and tree are loaded on first need.
	bound *rules.Bound
	tree  *hierarchy.Manager
}

func (h *Host) newPlacer(flags PlaceFlags) (*placer, error) {
	specs, err := h.parseSpecs(flags.Groups)
	p := &placer{Host: h, request: api.PlaceRequest{ByRules: len(specs) == 0}, replaceIdle: flags.ReplaceIdle}
	for _, s := range specs {
		for _, m := range s.mounts {
			// A process has one place in a hierarchy: the last that is named.
			p.request.Targets = slices.DeleteFunc(p.request.Targets, func(t api.PlaceTarget) bool { return t.Hierarchy == m.ID })
			p.request.Targets = append(p.request.Targets, api.PlaceTarget{Hierarchy: m.ID, Cgroup: s.cgroup})
		}
	}
	switch {
	case flags.Sticky && flags.CancelSticky:
		return nil, Usagef("--sticky and --cancel-sticky exclude each other")
	case flags.Sticky:
		p.request.Sticky = new(loader.StickyDescendants)
	case flags.CancelSticky:
		p.request.Sticky = new(loader.NotSticky)
	}
	return p, err
}

// Classify is cgclassify. It goes on after an error.
func (h *Host) Classify(pids []string, flags PlaceFlags) error {
	if len(pids)+len(flags.Groups) == 0 {
		return Usagef("name a process")
	}
	p, err := h.newPlacer(flags)
	if errors.As(err, new(missingController)) && len(pids) > 0 {
		return head(failure{err, 1}, "Error changing group of pid %s: %s", pids[0], reasons[statusNotAllowed])
	} else if err != nil {
		return err
	}
	heading := "Error changing group of pid %d: %s"
	if p.request.ByRules {
		heading = "Error: change of cgroup failed for pid %d: %s"
	}
	var errs []error
	for _, text := range pids {
		if pid, err := strconv.ParseInt(text, 10, 32); err != nil || pid <= 0 {
			errs = append(errs, head(failf(2, "%q is not a pid", text), "Error: %s is not valid pid.", text))
		} else if err := p.place(int(pid)); err != nil {
			errs = append(errs, head(failf(1, "cannot move process %d: %w", pid, err), heading, pid, reasonOf(err)))
		}
	}
	return errors.Join(errs...)
}

func (p *placer) place(pid int) error {
	for _, target := range p.request.Targets {
		if m := p.mounts.ByID(target.Hierarchy); !m.Exists(target.Cgroup) {
			return failf(statusNoGroup, "%s does not exist", m.Path(target.Cgroup))
		}
	}
	var idle []int
	if p.replaceIdle {
		for _, target := range p.request.Targets {
			idle = append(idle, p.mounts.ByID(target.Hierarchy).IdleProcesses(cmp.Or(p.scope, target.Cgroup))...)
		}
		if len(idle) == 0 {
			return head(failf(statusGaveUp, "-r is for a scope that an idle process keeps alive, and there is none"), "Failed to find idle_thread task")
		}
	}
	place := p.placeInGroups
	if p.request.ByRules {
		place = p.placeByRules
	}
	if err := place(pid); err != nil {
		return err
	}
	// One process has taken their place, and the next need not.
	p.replaceIdle = false
	for _, pid := range idle {
		_ = unix.Kill(pid, unix.SIGTERM)
	}
	return nil
}

func (p *placer) placeInGroups(pid int) error {
	request := p.request
	var refusal error
	if isRoot := os.Geteuid() == 0; isRoot && request.Sticky != nil {
		// Root moves the process itself, and so gets the kernel's own error.
		request.Targets = nil
		refusal = ask(pid, request)
	} else if !isRoot {
		if refusal = ask(pid, request); refusal == nil {
			return nil
		}
	}
	refused := refusal != nil && !errors.Is(refusal, control.ErrNoDaemon)
	for _, target := range p.request.Targets {
		err := p.mounts.ByID(target.Hierarchy).Admit(target.Cgroup, pid)
		switch {
		case err == nil:
			continue
		case refusal == nil && request.Sticky != nil:
			request.Sticky = new(loader.NotSticky)
			_ = ask(pid, request)
		case errors.Is(err, fs.ErrPermission) && refused:
			return failure{refusal, statusNotAllowed}
		case errors.Is(err, fs.ErrPermission) && refusal != nil && p.mounts.ByID(target.Hierarchy).Version == 2:
			return fmt.Errorf("%w; the daemon, which needs only permission for the group itself, is not running. %s",
				err, control.StillInForce(control.StateDir()))
		}
		return err
	}
	if refused && request.Sticky != nil {
		p.warnf("the rules may move process %d again: %v", pid, refusal)
	}
	return nil
}

func (p *placer) placeByRules(pid int) error {
	switch err := ask(pid, p.request); {
	case errors.Is(err, control.ErrNoDaemon):
	case err != nil && os.Geteuid() != 0 && p.request.Command != "" && *p.request.Sticky == loader.StickySelf:
		// The daemon applies the rules to the command by itself, without an exemption.
		return nil
	default:
		return err
	}
	if p.bound == nil {
		if err := p.loadRules(); err != nil {
			return err
		}
	}
	return api.PlaceByRules(p.bound, p.tree, nil, nil, pid, p.request.Command)
}

func (p *placer) loadRules() error {
	var ds source.Diagnostics
	files := source.Load("", rules.DefaultPaths, &ds)
	if len(files) == 0 {
		return failf(statusBadRules, "there is no %s; name a group with -g", rules.DefaultPaths[0])
	}
	set := rules.Parse(files, &ds)
	tree := cgconfig.Parse(source.Load("", cgconfig.DefaultPaths, &ds), &ds)
	if !ds.Has(source.Error) {
		p.tree = hierarchy.NewManager(hierarchy.Options{})
		ds = append(ds, p.tree.Assume(tree)...)
	}
	// Warnings are for `corral check`; here they would precede every command.
	if err := p.report(slices.DeleteFunc(ds, func(d source.Diagnostic) bool { return d.Severity != source.Error }), statusBadRules); err != nil {
		return err
	}
	p.bound = set.Bind(nss.NewHost(nss.NewCache()), &source.Diagnostics{})
	return nil
}

func ask(pid int, request api.PlaceRequest) error {
	ctx, cancel := context.WithTimeoutCause(context.Background(), daemonPatience, errors.New("the daemon did not answer"))
	defer cancel()
	// The daemon knows the caller's pid even across pid namespaces.
	if request.PID = pid; pid == os.Getpid() {
		request.PID = 0
	}
	_, err := api.PlaceRoute.Call(ctx, control.StateDir(), request)
	return err
}
