package daemon

import (
	"errors"
	"fmt"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"corral/accounting/cgroup"
	"corral/accounting/containers"
	"corral/accounting/plan"
	"corral/internal/control"
	"corral/internal/nss"
	"corral/loader/cgroupfs"
	"corral/rules/rctl"
	"corral/rules/source"
)

const (
	namesPatience = time.Second
	// maxHints bounds the search for near misses, which is quadratic.
	maxHints = 50
)

var unitDirs = []string{"/etc/systemd/system", "/run/systemd/system", "/run/systemd/generator", "/usr/local/lib/systemd/system", "/lib/systemd/system"}

var (
	instance  = regexp.MustCompile(`@[^.]*`)
	ofSystemd = regexp.MustCompile(`^/?(system|user|machine)\.slice$`)
)

// speller finds the subjects of rules that name nothing on this machine, nor anything that the files will make.
type speller struct {
	accounts *nss.Cache
	// cgroups has those that exist, that are declared, and that a unit's file would give.
	cgroups   func() plan.Tree
	templates []string
	doubts    map[rctl.Subject]string
	hints     int
}

func (f *Files) newSpeller(rules []rctl.Rule, accounts *nss.Cache) *speller {
	var groups []nss.Question
	for _, name := range plan.GroupNames(rules) {
		groups = append(groups, nss.GIDOf(name))
	}
	accounts.Fetch(namesPatience, groups...)
	s := &speller{accounts: accounts, doubts: map[rctl.Subject]string{}}
	for _, template := range f.Tree.Templates {
		s.templates = append(s.templates, template.Name)
	}
	for _, rule := range f.Rules {
		for _, target := range rule.Targets {
			s.templates = append(s.templates, target.Destination.Pattern())
		}
	}
	s.cgroups = sync.OnceValue(func() plan.Tree {
		mounts, _ := cgroupfs.Detect()
		all, next := map[uint32]string{}, uint32(0)
		add := func(cgroup string) { all[next], next = cgroup, next+1 }
		tree := cgroup.NewJails(mounts, nil, control.StateDir()).List()
		for _, existing := range tree.Paths {
			add(existing)
		}
		for _, group := range f.Tree.Groups {
			for _, declared := range append(cgroupfs.AncestorsOf("/"+group.Name), "/"+group.Name) {
				add(declared)
			}
		}
		for _, dir := range unitDirs {
			units, _ := os.ReadDir(dir)
			for _, unit := range units {
				if cgroupfs.IsUnit(unit.Name()) {
					add("/system.slice/" + unit.Name())
				}
			}
		}
		foreseen := plan.NewTree(all, tree.Containers)
		foreseen.Node = tree.Node
		return foreseen
	})
	return s
}

// doubt returns a warning, or "".
func (s *speller) doubt(subject rctl.Subject) string {
	if _, known := s.doubts[subject]; !known {
		s.doubts[subject] = s.look(subject)
	}
	return s.doubts[subject]
}

func (s *speller) look(subject rctl.Subject) string {
	warn := func(reason, hint string) string {
		return fmt.Sprintf("%s binds nothing yet: %s%s", subject, reason, hint)
	}
	if _, err := s.accounts.Known(nss.GIDOf(subject.Name)); plan.IsNamedClass(subject) && errors.Is(err, nss.ErrUnknown) {
		return warn(plan.NoSuchGroup, s.hint(subject.Name, nss.LocalGroupNames))
	}
	if subject.Kind != rctl.Jail || containers.IsSelector(subject.Name) || containers.IsOfKubernetes(subject.Name) || s.isForeseen(subject.Name) {
		return ""
	}
	prefix, isPattern := subject.Wildcard()
	if !isPattern {
		return warn(s.cgroups().WhyNoJail(subject.Name), s.hint(prefix, func() []string { return s.namesLike(prefix) }))
	}
	// A pattern is for what comes and goes, so only a near miss of the cgroup above it is worth a word.
	if above := path.Dir(prefix); strings.Contains(prefix, "/") && !ofSystemd.MatchString(above) && !s.isForeseen(above) {
		if hint := s.hint(above, func() []string { return s.namesLike(above) }); hint != "" {
			return warn(plan.NoSuchJail, hint)
		}
	}
	return ""
}

var placeholder = regexp.MustCompile(`%.`)

func (s *speller) isForeseen(name string) bool {
	return len(s.cgroups().Find(name)) > 0 || len(s.cgroups().Find(instance.ReplaceAllString(name, "@"))) > 0 ||
		slices.ContainsFunc(s.templates, func(pattern string) bool {
			for pattern = placeholder.ReplaceAllString(pattern, "*"); path.Dir(pattern) != pattern; pattern = path.Dir(pattern) {
				if fits, _ := path.Match(pattern, strings.Trim(name, "/")); fits {
					return true
				}
			}
			return false
		})
}

func (s *speller) hint(name string, candidates func() []string) string {
	if s.hints++; s.hints > maxHints {
		return ""
	}
	return source.Suggest(name, candidates())
}

// namesLike spells every cgroup in the way of the name.
func (s *speller) namesLike(name string) (names []string) {
	for _, cgroup := range s.cgroups().Paths {
		spellings := cgroupfs.ContainerNames(cgroup, len(name))
		switch base := path.Base(cgroup); {
		case strings.HasPrefix(name, "/"):
			spellings = []string{cgroup}
		case strings.Contains(name, "/"):
			spellings = []string{cgroup[1:]}
		case cgroupfs.IsUnit(base) || path.Dir(cgroup) == "/":
			spellings = append(spellings, base, strings.TrimSuffix(base, ".service"))
		}
		if own := s.cgroups().ContainerName(cgroup); own != "" && strings.Trim(name, "0123456789abcdef") != "" && !strings.HasPrefix(name, "/") {
			spellings = []string{own}
		}
		names = append(names, spellings...)
	}
	slices.Sort(names)
	return names
}

// WarnOfNames points out the rules of rctl.conf whose group or jail may be misspelt.
func (f *Files) WarnOfNames(accounts *nss.Cache, ds *source.Diagnostics) {
	rules := make([]rctl.Rule, len(f.Limits))
	for i, r := range f.Limits {
		rules[i] = r.Rule
	}
	s := f.newSpeller(rules, accounts)
	for _, r := range f.Limits {
		if doubt := s.doubt(r.Rule.Subject); doubt != "" {
			ds.Warnf(r.Position, "%s", doubt)
		}
	}
}

// doubtNames does the same for rules that are added.
func (d *daemon) doubtNames(rules []rctl.Rule) (doubts []string) {
	s := d.files.Load().newSpeller(rules, d.accounts)
	for _, rule := range rules {
		doubts = append(doubts, s.doubt(rule.Subject))
	}
	return doubts
}

// unbound lists every rule that binds nothing.
func (d *daemon) unbound() []plan.Unbound {
	all := d.limits.Plan().Unbound()
	for _, rule := range d.limits.Rules.Dormant() {
		all = append(all, plan.Unbound{Rule: rule.String(), Reason: "this kernel cannot enforce it"})
	}
	for _, r := range d.files.Load().Awaiting {
		all = append(all, plan.Unbound{Rule: r.Text, Reason: "no user has that name"})
	}
	return all
}
