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

// layout is a configuration laid onto this machine's hierarchies.
type layout struct {
	config *cgconfig.Config
	root   string
	// source tells this configuration's records from another's.
	source string
	groups map[cgroupfs.Place]*node
	// templates has a pattern in place of the cgroup.
	templates map[cgroupfs.Place]*blueprint
	// controlling holds the v2 cgroups and patterns that have a child with a controller.
	controlling map[string]bool
}

// blueprint is all that the configuration says of one cgroup, in the terms of its hierarchy.
type blueprint struct {
	at source.Position
	// implicit marks the parent of a declared group.
	implicit bool
	// controllers are enabled for the cgroup on v2, and delegates for its children.
	controllers, delegates []string
	settings               []cgconfig.Setting
	writes                 []cgconfig.Write
	devices                cgconfig.DevicePolicy
	owners                 *cgconfig.Owners
}

// newLayout returns a layout that has no group until fill.
func newLayout(config *cgconfig.Config, root string) *layout {
	l := &layout{
		config: config, root: root,
		groups: map[cgroupfs.Place]*node{}, templates: map[cgroupfs.Place]*blueprint{}, controlling: map[string]bool{},
	}
	if scope := config.DefaultScope(); scope != nil && root == "/" {
		l.root = scope.Cgroup()
	}
	if len(config.Files) > 0 {
		l.source, _ = filepath.Abs(config.Files[0])
	}
	return l
}

// position is for a problem that belongs to no line.
func (l *layout) position() source.Position {
	return source.Position{File: cmp.Or(l.source, "cgconfig")}
}

// fill gives each block of the configuration to its hierarchies.
func (l *layout) fill(mounts cgroupfs.Mounts, owners map[*cgconfig.Group]*cgconfig.Owners, ds *source.Diagnostics) {
	for _, part := range l.divide(l.config.Groups, mounts, ds) {
		n := l.groupAt(part.mount, path.Join(l.root, part.name), part.group.Position)
		n.absorb(part, owners[part.group])
	}
	for _, part := range l.divide(l.config.Templates, mounts, ds) {
		at := part.mount.At(part.name)
		if l.templates[at] == nil {
			l.templates[at] = &blueprint{implicit: true}
		}
		l.templates[at].absorb(part, owners[part.group])
	}
	for _, n := range l.groups {
		l.finish(n.blueprint, n.mount, n.cgroup, ds)
	}
	for at, template := range l.templates {
		l.finish(template, mounts.ByID(at.Hierarchy), path.Join(l.root, at.Cgroup), ds)
	}
	ds.Sort()
}

// groupAt adds the cgroup and its parents, as implicit ones, if they are not there yet.
func (l *layout) groupAt(mount *cgroupfs.Mount, cgroup string, at source.Position) *node {
	n := l.groups[mount.At(cgroup)]
	if n == nil {
		n = &node{blueprint: &blueprint{at: at, implicit: true}, mount: mount, cgroup: cgroup}
		l.groups[n.place()] = n
		if parent := path.Dir(cgroup); parent != "/" {
			l.groupAt(mount, parent, at)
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

func (l *layout) divide(groups []*cgconfig.Group, mounts cgroupfs.Mounts, ds *source.Diagnostics) []*part {
	var parts []*part
	for _, group := range groups {
		if unified := mounts.Unified(); len(group.Controllers) == 0 && unified != nil {
			parts = append(parts, &part{group, unified, group.Name, &cgconfig.Controller{}})
		} else if len(group.Controllers) == 0 {
			ds.Warnf(group.Position, "%q is ignored: without a controller it needs cgroup v2, which is not mounted", group.Name)
		}
		for _, controller := range group.Controllers {
			switch mount := l.hierarchyOf(controller.Name, mounts); {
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

// hierarchyOf returns nil for a controller that is not mounted.
func (l *layout) hierarchyOf(controller string, mounts cgroupfs.Mounts) *cgroupfs.Mount {
	if mount := mounts.Owner(controller); mount != nil || !strings.HasPrefix(controller, "name=") {
		return mount
	}
	// The name was to label controllers that turned out to be mounted already.
	for _, entry := range l.config.Mounts {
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

func (b *blueprint) absorb(p *part, owners *cgconfig.Owners) {
	if b.implicit {
		b.at, b.implicit = p.group.Position, false
	}
	b.owners = mergeOwners(b.owners, owners)
	b.settings = append(b.settings, p.controller.Settings...)
	if p.mount.Version == 2 {
		b.controllers = withController(b.controllers, p.controller.Name)
	}
}

func (l *layout) finish(b *blueprint, mount *cgroupfs.Mount, name string, ds *source.Diagnostics) {
	b.devices = cgconfig.Devices(b.settings)
	for _, w := range cgconfig.Translate(b.settings, mount.Version, ds) {
		if w.File != cgroupfs.SubtreeControlFile {
			b.writes = append(b.writes, w)
			if mount.Version == 2 {
				b.controllers = withController(b.controllers, w.Controller())
			}
			continue
		}
		for word := range strings.FieldsSeq(w.Value) {
			if controller := strings.TrimPrefix(word, "+"); cgconfig.UnifiedName(controller) != "" {
				b.delegates = withController(b.delegates, controller)
			} else {
				ds.Warnf(w.From.Position, "%q in %s is ignored: only a controller to enable can be given", word, w.File)
			}
		}
	}
	if len(b.controllers) > 0 {
		for _, parent := range cgroupfs.AncestorsOf(name) {
			l.controlling[parent] = true
		}
	}
}

// withController adds the v2 controller that does the job of the named one, if there is any.
func withController(controllers []string, name string) []string {
	if name = cgconfig.UnifiedName(name); name == "" || slices.Contains(controllers, name) {
		return controllers
	}
	return append(controllers, name)
}

// instanceNode describes a group that a rule asked for.
func (l *layout) instanceNode(mount *cgroupfs.Mount, cgroup string, from cgroupfs.Request) *node {
	template := l.templates[mount.At(from.Pattern)]
	return &node{blueprint: cmp.Or(template, &blueprint{}), mount: mount, cgroup: cgroup, request: from}
}

// isPerProcess reports whether a pattern has %p or %P.
func isPerProcess(pattern string) bool {
	return strings.ContainsAny(cgconfig.Placeholders(pattern), "pP")
}

// hasTemplateFor reports whether a template has exactly that pattern.
func (l *layout) hasTemplateFor(m *cgroupfs.Mount, pattern string) bool {
	return l.templates[m.At(pattern)] != nil
}

// leadsToTemplate reports whether the pattern is a parent of a template's.
func (l *layout) leadsToTemplate(m *cgroupfs.Mount, pattern string) bool {
	for at := range l.templates {
		if at.Hierarchy == m.ID && strings.HasPrefix(at.Cgroup, pattern+"/") {
			return true
		}
	}
	return false
}
