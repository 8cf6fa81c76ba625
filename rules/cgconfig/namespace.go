package cgconfig

import (
	"path"
	"slices"
)

func (p *parser) addNamespace(s Setting) {
	name, ok := p.controllerName(s.Position, s.Key)
	if !ok {
		return
	}
	p.namespaces = slices.DeleteFunc(p.namespaces, func(old Setting) bool { return old.Key == name })
	if len(p.namespaces) >= maxNamespaces {
		p.errorf(s.Position, "more than %d namespaces", maxNamespaces)
	} else {
		p.namespaces = append(p.namespaces, Setting{s.Position, name, p.groupName(s.Position, s.Value)})
	}
}

func (p *parser) checkNamespaces() {
	for _, mount := range p.config.Mounts {
		var first *Setting
		for _, s := range p.namespaces {
			switch {
			case !slices.Contains(mount.Controllers, s.Key):
			case first == nil:
				first = &s
			case first.Value != s.Value:
				p.errorf(s.Position, "%s and %s are mounted together at %s, so they need the same namespace, not %q and %q",
					first.Key, s.Key, mount.Dir, first.Value, s.Value)
			}
		}
	}
}

// inNamespaces splits each group by its controllers' namespaces. The parts keep one Position.
func (p *parser) inNamespaces(groups []*Group) []*Group {
	if len(p.namespaces) == 0 {
		return groups
	}
	var parts []*Group
	for _, group := range groups {
		if len(group.Controllers) == 0 {
			parts = append(parts, group)
		}
		byNamespace := map[string]*Group{}
		for _, controller := range group.Controllers {
			namespace := ""
			if i := slices.IndexFunc(p.namespaces, func(s Setting) bool { return s.Key == controller.Name }); i >= 0 {
				namespace = p.namespaces[i].Value
			}
			part := byNamespace[namespace]
			if part == nil {
				name := p.groupName(group.Position, path.Join(namespace, group.Name))
				part = &Group{Position: group.Position, Name: name, Namespace: namespace, Perm: group.Perm}
				byNamespace[namespace], parts = part, append(parts, part)
			}
			part.Controllers = append(part.Controllers, controller)
		}
	}
	return parts
}
