package hierarchy

import (
	"cmp"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

// Layout is a configuration laid onto this machine's hierarchies.
type Layout struct {
	Config *cgconfig.Config
	Root   string
	// Source tells this configuration's records from another's.
	Source string
	Groups map[cgroupfs.Place]*Node
	// Templates has a pattern in place of the cgroup.
	Templates map[cgroupfs.Place]*Blueprint
	// Controlling holds the v2 cgroups and patterns that have a child with a controller.
	Controlling map[string]bool
}

// Blueprint is all that the configuration says of one cgroup, in the terms of its hierarchy.
type Blueprint struct {
	At source.Position
	// Implicit marks the parent of a declared group.
	Implicit bool
	// Controllers are enabled for the cgroup on v2, and Delegates for its children.
	Controllers, Delegates []string
	Settings               []cgconfig.Setting
	Writes                 []cgconfig.Write
	Devices                cgconfig.DevicePolicy
	Owners                 *cgconfig.Owners
}

// newLayout returns a Layout that has no group until Fill.
func newLayout(config *cgconfig.Config, root string) *Layout {
	l := &Layout{
		Config: config, Root: root,
		Groups: map[cgroupfs.Place]*Node{}, Templates: map[cgroupfs.Place]*Blueprint{}, Controlling: map[string]bool{},
	}
	if scope := config.DefaultScope(); scope != nil && root == "/" {
		l.Root = scope.Cgroup()
	}
	if len(config.Files) > 0 {
		l.Source, _ = filepath.Abs(config.Files[0])
	}
	return l
}

// Position is for a problem that belongs to no line.
func (l *Layout) Position() source.Position {
	return source.Position{File: cmp.Or(l.Source, "cgconfig")}
}

// Fill gives each block of the configuration to its hierarchies.
func (l *Layout) Fill(mounts cgroupfs.Mounts, owners map[*cgconfig.Group]*cgconfig.Owners, ds *source.Diagnostics) {
	for _, part := range l.divide(l.Config.Groups, mounts, ds) {
		n := l.GroupAt(part.mount, path.Join(l.Root, part.name), part.group.Position)
		n.absorb(part, owners[part.group])
	}
	for _, part := range l.divide(l.Config.Templates, mounts, ds) {
		at := part.mount.At(part.name)
		if l.Templates[at] == nil {
			l.Templates[at] = &Blueprint{Implicit: true}
		}
		l.Templates[at].absorb(part, owners[part.group])
	}
	for _, n := range l.Groups {
		l.finish(n.Blueprint, n.Mount, n.Cgroup, ds)
	}
	for at, template := range l.Templates {
		l.finish(template, mounts.ByID(at.Hierarchy), path.Join(l.Root, at.Cgroup), ds)
	}
	ds.Sort()
}

// GroupAt adds the cgroup and its parents, as implicit ones, if they are not there yet.
func (l *Layout) GroupAt(mount *cgroupfs.Mount, cgroup string, at source.Position) *Node {
	n := l.Groups[mount.At(cgroup)]
	if n == nil {
		n = &Node{Blueprint: &Blueprint{At: at, Implicit: true}, Mount: mount, Cgroup: cgroup}
		l.Groups[n.Place()] = n
		if parent := path.Dir(cgroup); parent != "/" {
			l.GroupAt(mount, parent, at)
		}
	}
	return n
}

// part is the share of a group block that falls to one hierarchy.
type part struct {
	group      *cgconfig.Group
	mount      *cgroupfs.Mount
	name       string
	controller *cgconfig.Controller
}

func (l *Layout) divide(groups []*cgconfig.Group, mounts cgroupfs.Mounts, ds *source.Diagnostics) []*part {
	var parts []*part
	for _, group := range groups {
		if unified := mounts.Unified(); len(group.Controllers) == 0 && unified != nil {
			parts = append(parts, &part{group, unified, group.Name, &cgconfig.Controller{}})
		} else if len(group.Controllers) == 0 {
			ds.Warnf(group.Position, "%q is ignored: without a controller it needs cgroup v2, which is not mounted", group.Name)
		}
		for _, controller := range group.Controllers {
			switch mount := l.HierarchyOf(controller.Name, mounts); {
			case mount != nil:
				parts = append(parts, &part{group, mount, group.Name, controller})
			case controller.Name == "cgroup":
				ds.Warnf(controller.Position, "the cgroup block is ignored: it needs cgroup v2, which is not mounted")
			default:
				ds.Errorf(controller.Position, "no mounted hierarchy has the %s controller", controller.Name)
			}
		}
	}
	agreeOnNamespaces(parts, ds)
	return parts
}

// HierarchyOf returns nil for a controller that is not mounted.
func (l *Layout) HierarchyOf(controller string, mounts cgroupfs.Mounts) *cgroupfs.Mount {
	if mount := mounts.Owner(controller); mount != nil || !strings.HasPrefix(controller, "name=") {
		return mount
	}
	// The name was to label controllers that turned out to be mounted already.
	for _, entry := range l.Config.Mounts {
		if found, _ := mounts.For(entry.Controllers); len(found) > 0 && slices.Contains(entry.Controllers, controller) {
			return found[0]
		}
	}
	return nil
}

// agreeOnNamespaces gives a controller without a namespace that of one in the same hierarchy.
func agreeOnNamespaces(parts []*part, ds *source.Diagnostics) {
	type block struct {
		at    source.Position
		mount *cgroupfs.Mount
	}
	prefixed := map[block]*part{}
	for _, p := range parts {
		if p.group.Namespace != "" {
			prefixed[block{p.group.Position, p.mount}] = p
		}
	}
	for _, p := range parts {
		switch other := prefixed[block{p.group.Position, p.mount}]; {
		case other == nil:
		case p.group.Namespace == "":
			p.name = other.name
		case p.name != other.name:
			ds.Errorf(p.controller.Position, "%s and %s share the hierarchy at %s, so they need the same namespace",
				p.controller.Name, other.controller.Name, p.mount.Dir)
		}
	}
}

func (b *Blueprint) absorb(p *part, owners *cgconfig.Owners) {
	if b.Implicit {
		b.At, b.Implicit = p.group.Position, false
	}
	b.Owners = mergeOwners(b.Owners, owners)
	b.Settings = append(b.Settings, p.controller.Settings...)
	if p.mount.Version == 2 {
		b.Controllers = WithController(b.Controllers, p.controller.Name)
	}
}

func (l *Layout) finish(b *Blueprint, mount *cgroupfs.Mount, name string, ds *source.Diagnostics) {
	b.Devices = cgconfig.Devices(b.Settings)
	for _, w := range cgconfig.Translate(b.Settings, mount.Version, ds) {
		if w.File != cgroupfs.SubtreeControlFile {
			b.Writes = append(b.Writes, w)
			if mount.Version == 2 {
				b.Controllers = WithController(b.Controllers, w.Controller())
			}
			continue
		}
		for word := range strings.FieldsSeq(w.Value) {
			if controller := strings.TrimPrefix(word, "+"); cgconfig.UnifiedName(controller) != "" {
				b.Delegates = WithController(b.Delegates, controller)
			} else {
				ds.Warnf(w.From.Position, "%q in %s is ignored: only a controller to enable can be given", word, w.File)
			}
		}
	}
	if len(b.Controllers) > 0 {
		for _, parent := range cgroupfs.AncestorsOf(name) {
			l.Controlling[parent] = true
		}
	}
}

// WithController adds the v2 controller that does the job of the named one, if there is any.
func WithController(controllers []string, name string) []string {
	if name = cgconfig.UnifiedName(name); name == "" || slices.Contains(controllers, name) {
		return controllers
	}
	return append(controllers, name)
}

// InstanceNode describes a group that a rule asked for.
func (l *Layout) InstanceNode(mount *cgroupfs.Mount, cgroup string, from cgroupfs.Request) *Node {
	template := l.Templates[mount.At(from.Pattern)]
	return &Node{Blueprint: cmp.Or(template, &Blueprint{}), Mount: mount, Cgroup: cgroup, Request: from}
}

// IsPerProcess reports whether a pattern has %p or %P.
func IsPerProcess(pattern string) bool {
	return strings.ContainsAny(cgconfig.Placeholders(pattern), "pP")
}

// HasTemplateFor reports whether a template has exactly that pattern.
func (l *Layout) HasTemplateFor(m *cgroupfs.Mount, pattern string) bool {
	return l.Templates[m.At(pattern)] != nil
}

// LeadsToTemplate reports whether the pattern is a parent of a template's.
func (l *Layout) LeadsToTemplate(m *cgroupfs.Mount, pattern string) bool {
	for at := range l.Templates {
		if at.Hierarchy == m.ID && strings.HasPrefix(at.Cgroup, pattern+"/") {
			return true
		}
	}
	return false
}
