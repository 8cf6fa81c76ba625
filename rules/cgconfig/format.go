package cgconfig

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// String gives the normal form: blocks, with defaults and namespaces applied. It parses again.
func (c *Config) String() string {
	var out printer
	if len(c.Mounts) > 0 {
		out.block("mount", func() {
			for _, mount := range c.Mounts {
				out.pair(strings.Join(slices.Concat(mount.Controllers, mount.Flags), ","), mount.Dir)
			}
		})
	}
	for _, scope := range c.Scopes {
		out.block("systemd", func() {
			out.pair("slice", scope.Slice)
			out.pair("scope", scope.Name)
			if scope.Default {
				out.pair("setdefault", "yes")
			}
			if scope.PID != 0 {
				out.pair("pid", fmt.Sprint(scope.PID))
			}
		})
	}
	for _, group := range c.Groups {
		out.group("group", group)
	}
	for _, template := range c.Templates {
		out.group("template", template)
	}
	return out.String()
}

// String gives `key = value` on one line, for messages.
func (s Setting) String() string { return fmt.Sprintf("%s = %q", s.Key, s.Value) }

type printer struct {
	strings.Builder
	depth int
}

func (out *printer) group(keyword string, group *Group) {
	out.block(keyword+" "+Quote(cmp.Or(group.Name, ".")), func() {
		if group.Perm != (Perm{}) {
			out.block("perm", func() {
				out.access("task", group.Perm.Task)
				out.access("admin", group.Perm.Admin)
			})
		}
		for _, controller := range group.Controllers {
			out.block(Quote(controller.Name), func() {
				for _, setting := range controller.Settings {
					out.pair(setting.Key, setting.Value)
				}
			})
		}
	})
}

func (out *printer) access(half string, access Access) {
	if access == (Access{}) {
		return
	}
	out.block(half, func() {
		for _, pair := range [][2]string{
			{"uid", access.User.Name}, {"gid", access.Group.Name},
			{"dperm", string(access.DirMode)}, {"fperm", string(access.FileMode)},
		} {
			if pair[1] != "" {
				out.pair(pair[0], pair[1])
			}
		}
	})
}

func (out *printer) block(head string, body func()) {
	if out.depth == 0 && out.Len() > 0 {
		out.WriteByte('\n')
	}
	out.line(head + " {")
	out.depth++
	body()
	out.depth--
	out.line("}")
}

func (out *printer) pair(key, value string) { out.line(Quote(key) + " = " + Quote(value) + ";") }

func (out *printer) line(text string) { out.WriteString(strings.Repeat("\t", out.depth) + text + "\n") }

// Quote writes a name or value for a file. It leaves bare only what libcgroup also reads bare.
func Quote(text string) string {
	keyword := strings.ToLower(text)
	reserved := slices.Contains(sectionNames, keyword) || keyword == "perm" || keyword == "task" || keyword == "admin"
	if text != "" && !reserved && strings.Trim(text, plainCharacters+`/,%@\`) == "" {
		return text
	}
	return `"` + text + `"`
}
