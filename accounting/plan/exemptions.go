package plan

import (
	"path"
	"slices"
	"strings"

	"corral/loader/cgroupfs"
	"corral/rules/rctl"
)

// byPattern is BY_PATTERN of bpf/account/maps.h.
const byPattern = 1 << 8

func isPattern(rule rctl.Rule) bool {
	return rule.Subject.Kind == rctl.Jail && isPatternName(rule.Subject.Name)
}

func (p *Plan) exempt(rule rctl.Rule, subjects []Subject) {
	if rule.Subject.Kind == rctl.Jail {
		p.exemptJails[rule.Resource] = append(p.exemptJails[rule.Resource], rule)
		slices.SortFunc(p.exemptJails[rule.Resource], func(a, b rctl.Rule) int { return strings.Compare(a.Subject.Name, b.Subject.Name) })
	}
	for _, subject := range subjects {
		// Of several names for one jail, the last stands for all.
		key := KeyOf(subject, rule.Resource)
		if rule.Subject.Kind != rctl.Jail || p.mayExempt(rule.Subject.Name, p.Paths[subject.Id]) && rule.Subject.Name > p.Exemptions[key].Subject.Name {
			p.Exemptions[key] = rule
		}
	}
}

// mayExempt takes a bare name only for a cgroup that root has named. A user can call their own units anything.
func (p *Plan) mayExempt(name, cgroup string) bool {
	parent := path.Dir(cgroup)
	isOfSystem := !slices.ContainsFunc(strings.FieldsFunc(parent, func(r rune) bool { return r == '/' }), func(part string) bool { return !strings.HasSuffix(part, ".slice") })
	return p.Containers[cgroup].Is(name) || p.matches(name, cgroup) && (strings.Contains(name, "/") || isOfSystem || cgroupfs.InContainer(cgroup) && !cgroupfs.InContainer(parent))
}

// LiftsIn reports whether a cgroup lies in a jail that is exempt from a rule.
func (p *Plan) LiftsIn(rule rctl.Rule, cgroup string) bool {
	return cgroup != "" && (rule.Subject.Kind == rctl.LoginClass || isPattern(rule)) &&
		slices.ContainsFunc(p.exemptJails[rule.Resource], func(exemption rctl.Rule) bool {
			return slices.ContainsFunc(p.jailsAround(cgroup), func(jail string) bool { return p.mayExempt(exemption.Subject.Name, jail) })
		})
}

// hasExemptJail reports whether a part of a cgroup is exempt from a rule, which its controllers could not spare.
func (p *Plan) hasExemptJail(rule rctl.Rule, cgroup string) bool {
	return isPattern(rule) && slices.ContainsFunc(p.exemptJails[rule.Resource], func(exemption rctl.Rule) bool {
		return slices.ContainsFunc(p.Subjects[exemption.Subject], func(jail Subject) bool {
			return slices.ContainsFunc(append(p.PodsOf(jail.Id), p.Paths[jail.Id]), func(exempt string) bool {
				return slices.Contains(p.jailsAround(exempt), cgroup) && p.LiftsIn(rule, exempt)
			})
		})
	})
}

// whyNotExempt returns why an exemption does not spare a jail that its name matches, or "".
func (p *Plan) whyNotExempt(rule rctl.Rule, cgroup string) string {
	switch {
	case !p.mayExempt(rule.Subject.Name, cgroup):
		return "a user or a container chose that name, so only its path can be exempt"
	case strings.HasPrefix(cgroup, "/user.slice/") && p.Any(func(other rctl.Rule) bool {
		return other.Resource == rule.Resource && other.Subject.Kind == rctl.LoginClass && isBudget(other) && suitsController(other)
	}):
		return "it lies in a user's slice, whose controller holds all of it"
	}
	return ""
}
