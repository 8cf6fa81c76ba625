package cgconfig

import (
	"path"
	"slices"
	"strings"

	"corral/rules/source"
)

const (
	maxNameBytes  = 255
	maxPathBytes  = 2048
	maxDepth      = 64
	maxValueBytes = 4095
	maxBlockItems = 4096
	maxNamespaces = 64
	maxGroups     = 50000
	maxErrors     = 1000
)

// Parse reads the files, and the controller files that they name. It reports every problem;
// after an error the result is incomplete.
func Parse(files []source.File, ds *source.Diagnostics) *Config {
	return parse(files, source.Read, ds)
}

type fileReader func(path string, ds *source.Diagnostics) source.File

func parse(files []source.File, read fileReader, ds *source.Diagnostics) *Config {
	p := &parser{config: &Config{}, read: read, ds: ds}
	for _, file := range files {
		p.parseFile(file)
	}
	warnOfConflicts(p.config.Groups, ds)
	warnOfConflicts(p.config.Templates, ds)
	return p.config
}

type parser struct {
	config *Config
	read   fileReader
	ds     *source.Diagnostics
	errors int

	// The rest belongs to the current file.
	lexer      *lexer
	groups     []*Group
	templates  []*Group
	defaults   Perm
	namespaces []Setting
}

func (p *parser) parseFile(file source.File) {
	p.config.Files = append(p.config.Files, file.Path)
	p.groups, p.templates, p.defaults, p.namespaces = nil, nil, Perm{}, nil
	p.lexer = newLexer(file, p.errorf)
	if hasBlocks(file) {
		p.parseBlocks()
	} else {
		p.parseLines(p.lexer, "")
	}
	for _, group := range p.groups {
		group.Perm = group.Perm.Or(p.defaults)
	}
	p.checkNamespaces()
	p.config.Groups = append(p.config.Groups, p.inNamespaces(p.groups)...)
	p.config.Templates = append(p.config.Templates, p.inNamespaces(p.templates)...)
}

// hasBlocks tells the two formats apart: only the newer has braces.
func hasBlocks(file source.File) bool {
	l := newLexer(file, func(source.Position, string, ...any) {})
	for ; l.token.kind != endOfFile; l.next() {
		if l.token.kind == '{' {
			return true
		}
	}
	return false
}

func (p *parser) errorf(at source.Position, format string, args ...any) {
	switch p.errors++; {
	case p.errors < maxErrors:
		p.ds.Errorf(at, format, args...)
	case p.errors == maxErrors:
		p.ds.Errorf(at, "too many errors")
	}
}

func (p *parser) givenUp() bool { return p.errors >= maxErrors }

func (p *parser) addGroup(list *[]*Group, group *Group) {
	if len(p.config.Groups)+len(p.config.Templates)+len(p.groups)+len(p.templates) >= maxGroups {
		p.errorf(group.Position, "more than %d groups and templates", maxGroups)
		p.errors = maxErrors
		return
	}
	*list = append(*list, group)
}

// groupName drops the slashes and dots that change nothing.
func (p *parser) groupName(at source.Position, text string) string {
	levels := slices.DeleteFunc(strings.Split(text, "/"), func(level string) bool { return level == "" || level == "." })
	for _, level := range levels {
		switch {
		case level == "..":
			p.errorf(at, "group name %q climbs out of the hierarchy with ..", text)
		case strings.Contains(level, "\n"):
			p.errorf(at, "group name %q has a line break; is a closing quote missing?", text)
		case len(level) > maxNameBytes:
			p.errorf(at, "a level of this group name is longer than %d bytes", maxNameBytes)
		case strings.HasPrefix(level, ReservedPrefix):
			p.errorf(at, "group names that begin with %q are reserved", ReservedPrefix)
		default:
			continue
		}
		return ""
	}
	if len(text) > maxPathBytes || len(levels) > maxDepth {
		p.errorf(at, "group name has more than %d bytes or %d levels", maxPathBytes, maxDepth)
		return ""
	}
	return strings.Join(levels, "/")
}

var controllerNames = []string{
	"blkio", "cgroup", "cpu", "cpuacct", "cpuset", "debug", "devices", "dmem", "freezer", "hugetlb",
	"io", "memory", "misc", "net_cls", "net_prio", "perf_event", "pids", "rdma",
}

// controllerName reports a name that no kernel has.
func (p *parser) controllerName(at source.Position, text string) (string, bool) {
	name := strings.ToLower(text)
	if prefix, label, _ := strings.Cut(text, "="); strings.EqualFold(prefix, "name") && isPlainName(label) {
		return "name=" + label, true
	}
	if !slices.Contains(controllerNames, name) {
		p.errorf(at, "unknown controller %q%s", text, source.Suggest(name, controllerNames))
		return name, false
	}
	return name, true
}

const plainCharacters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_.-"

func isPlainName(text string) bool {
	return text != "" && len(text) <= maxNameBytes && strings.Trim(text, plainCharacters) == ""
}

// addMount merges entries with the same mount point.
func (p *parser) addMount(at source.Position, dir string, names []string) {
	if !path.IsAbs(dir) || strings.Contains(dir, "\n") || path.Clean(dir) == "/" {
		p.errorf(at, "mount point %q is not an absolute path below /", dir)
		return
	}
	if len(p.config.Mounts) >= maxBlockItems {
		p.errorf(at, "more than %d mount points", maxBlockItems)
		return
	}
	mount := &Mount{Position: at, Dir: path.Clean(dir)}
	i := slices.IndexFunc(p.config.Mounts, func(m *Mount) bool { return m.Dir == mount.Dir })
	if i >= 0 {
		mount = p.config.Mounts[i]
	}
	errorsBefore := p.errors
	for _, text := range names {
		switch flag := strings.ToLower(text); flag {
		case "", "none":
		case AllControllers:
			mount.Controllers = appendNew(mount.Controllers, flag)
		case "nodev", "noexec", "nosuid":
			mount.Flags = appendNew(mount.Flags, flag)
		default:
			if name, ok := p.controllerName(at, text); ok {
				mount.Controllers = appendNew(mount.Controllers, name)
			}
		}
	}
	switch {
	case i >= 0:
	case len(mount.Controllers) > 0:
		p.config.Mounts = append(p.config.Mounts, mount)
	case p.errors == errorsBefore:
		p.errorf(at, "mount point %s has no controller", dir)
	}
}

func appendNew(list []string, item string) []string {
	if slices.Contains(list, item) {
		return list
	}
	return append(list, item)
}

func (p *parser) addSetting(controller *Controller, setting Setting) {
	setting.Key = normalKey(setting.Key)
	setting.Value = strings.TrimSpace(setting.Value)
	switch {
	case !isPlainName(setting.Key) || strings.HasPrefix(setting.Key, "."):
		p.errorf(setting.Position, "%q is not the name of a setting", setting.Key)
	case len(setting.Value) > maxValueBytes:
		p.errorf(setting.Position, "the value of %s is longer than %d bytes", setting.Key, maxValueBytes)
	case len(controller.Settings) >= maxBlockItems:
		p.errorf(setting.Position, "more than %d settings for one controller", maxBlockItems)
	default:
		if why := whyIgnored(setting); why != "" {
			// cgsnapshot prints the lists that are empty.
			if info, _ := describe(setting.Key); setting.Value != "" || !slices.Contains([]syntax{cpuList, perEntry, perField}, info.syntax) {
				p.ds.Warnf(setting.Position, "%s is ignored: %s", setting.Key, why)
			}
		} else if err := setting.Validate(); err != nil {
			p.errorf(setting.Position, "%v", err)
			return
		}
		controller.Settings = append(controller.Settings, setting)
	}
}

func warnOfConflicts(groups []*Group, ds *source.Diagnostics) {
	type place struct {
		group string
		knob  Knob
	}
	earlier := map[place]Write{}
	for _, group := range groups {
		for _, setting := range group.settings() {
			writes, _ := split(setting)
			for _, write := range writes {
				at := place{group.Name, write.Knob}
				if old, found := earlier[at]; found && old.Value != write.Value {
					ds.Warnf(setting.Position, "%s replaces the value at %s", setting, old.From.FileLine())
				}
				earlier[at] = write
			}
		}
	}
}
