package hierarchy

import (
	"cmp"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"corral/rules/cgconfig"
	"corral/rules/source"
)

// layout is a configuration laid onto this machine's hierarchies.
type layout struct {
	config *cgconfig.Config
	root   string
	// source tells this configuration's records from another's.
	source string
	groups map[place]*node
	// templates has a pattern in place of the cgroup.
	templates map[place]*blueprint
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

// node is a cgroup to bring in line with a blueprint.
type node struct {
	*blueprint
	mount  *Mount
	cgroup string
	origin origin
	// retired marks a group that has left the configuration.
	retired bool

	// These are as of the current transaction.
	record  record
	caps    capsRecord
	changed bool
}

func (n *node) place() place { return place{n.mount.ID, n.cgroup} }

func (n *node) file(name string) string { return filepath.Join(n.mount.Path(n.cgroup), name) }

// sortNodes puts parents first.
func sortNodes(nodes []*node) {
	slices.SortFunc(nodes, func(a, b *node) int {
		return cmp.Or(a.mount.ID-b.mount.ID, strings.Compare(a.cgroup, b.cgroup))
	})
}

func newLayout(config *cgconfig.Config, root string) *layout {
	l := &layout{
		config: config, root: root,
		groups: map[place]*node{}, templates: map[place]*blueprint{}, controlling: map[string]bool{},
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

func (l *layout) fill(mounts Mounts, owners map[*cgconfig.Group]*cgconfig.Owners, ds *source.Diagnostics) {
	for _, part := range l.divide(l.config.Groups, mounts, ds) {
		n := l.groupAt(part.mount, path.Join(l.root, part.name), part.group.Position)
		n.absorb(part, owners[part.group])
	}
	for _, part := range l.divide(l.config.Templates, mounts, ds) {
		at := place{part.mount.ID, part.name}
		if l.templates[at] == nil {
			l.templates[at] = &blueprint{implicit: true}
		}
		l.templates[at].absorb(part, owners[part.group])
	}
	for _, n := range l.groups {
		l.finish(n.blueprint, n.mount, n.cgroup, ds)
	}
	for at, template := range l.templates {
		l.finish(template, mounts.ByID(at.hierarchy), path.Join(l.root, at.cgroup), ds)
	}
	ds.Sort()
}

// groupAt adds the cgroup and its parents, as implicit ones, if they are not there yet.
func (l *layout) groupAt(mount *Mount, cgroup string, at source.Position) *node {
	n := l.groups[place{mount.ID, cgroup}]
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
	mount      *Mount
	name       string
	controller *cgconfig.Controller
}

func (l *layout) divide(groups []*cgconfig.Group, mounts Mounts, ds *source.Diagnostics) []*part {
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

func (l *layout) hierarchyOf(controller string, mounts Mounts) *Mount {
	if mount := mounts.owner(controller); mount != nil || !strings.HasPrefix(controller, "name=") {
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
		mount *Mount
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

func (l *layout) finish(b *blueprint, mount *Mount, name string, ds *source.Diagnostics) {
	b.devices = cgconfig.Devices(b.settings)
	for _, w := range cgconfig.Translate(b.settings, mount.Version, ds) {
		if w.File != subtreeControlFile {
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
		for _, parent := range ancestorsOf(name) {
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
func (l *layout) instanceNode(mount *Mount, cgroup string, from origin) *node {
	template := l.templates[place{mount.ID, from.Pattern}]
	return &node{blueprint: cmp.Or(template, &blueprint{}), mount: mount, cgroup: cgroup, origin: from}
}
