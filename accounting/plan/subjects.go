package plan

import (
	"cmp"
	"path"
	"regexp"
	"slices"
	"strings"

	"corral/loader/cgroupfs"
	"corral/rules/rctl"
)

// HostJail is FreeBSD's name for the whole machine.
const HostJail = "0"

// A range's class is numbered from here, above the gids that anything hands out.
const firstRangeClass, rangeClasses = 0xf0000000, 1 << 27

// UIDRange is a login class of the uids from First to Last.
type UIDRange struct{ First, Last, Class uint32 }

var unitName = regexp.MustCompile(`\.(service|scope|slice|socket|mount|swap)$`)

func (p *Plan) bind(named rctl.Subject, host *Host) []Subject {
	subjects, isBound := p.Subjects[named]
	if isBound {
		return subjects
	}
	var ids []uint32
	first, last, isRange := named.UIDs()
	switch gid, isGroup := host.GIDs[named.Name]; {
	case named.Kind == rctl.User:
		ids = []uint32{named.ID}
	case named.Kind == rctl.Jail:
		ids = FindJails(host.Cgroups, named.Name)
		_, wildcard := named.Wildcard()
		for _, id := range ids {
			if len(ids) == 1 && !wildcard {
				p.Jails[id] = named.Name
			} else if p.Jails[id] == "" {
				p.Jails[id] = host.Cgroups[id]
			}
		}
	case named.Name == rctl.DefaultClass:
		ids = []uint32{DefaultClass}
	case isRange:
		// By its name, so that it keeps its totals from one daemon to the next.
		class := firstRangeClass + hashOf(named.Name)%rangeClasses
		for p.Classes[class] != "" {
			class++
		}
		ids, p.Classes[class], p.Ranges = []uint32{class}, named.Name, append(p.Ranges, UIDRange{first, last, class})
	case isGroup:
		ids, p.Classes[gid] = []uint32{gid}, named.Name
	}
	for _, id := range ids {
		subjects = append(subjects, SubjectOf(named.Kind, id))
	}
	p.Subjects[named] = subjects
	return subjects
}

// NameOf returns a subject as rules name it. A jail that none names is left without a name.
func (p *Plan) NameOf(subject Subject) rctl.Subject {
	switch kind := rctl.Kind(subject.Kind); {
	case kind == rctl.LoginClass && subject.Id == DefaultClass:
		return rctl.Subject{Kind: kind, Name: rctl.DefaultClass}
	case kind == rctl.LoginClass:
		return rctl.Subject{Kind: kind, Name: p.Classes[subject.Id]}
	case kind == rctl.Jail:
		return rctl.Subject{Kind: kind, Name: p.Jails[subject.Id]}
	default:
		return rctl.Subject{Kind: kind, ID: subject.Id}
	}
}

// ClassesOf returns the default class and then a user's named classes, as many as the kernel has room for.
func (p *Plan) ClassesOf(uid uint32, groups []uint32) []uint32 {
	all := p.allClassesOf(uid, groups)
	return all[:min(len(all), MaxClasses)]
}

func (p *Plan) allClassesOf(uid uint32, groups []uint32) []uint32 {
	if uid == 0 {
		return nil
	}
	classes := []uint32{DefaultClass}
	for _, gid := range slices.Concat(groups, p.rangesWith(uid, uid)) {
		if _, is := p.Classes[gid]; is && !slices.Contains(classes, gid) {
			classes = append(classes, gid)
		}
	}
	return classes
}

// crowdedOut has the classes that some user is in beyond those, each with the lowest such uid.
func (p *Plan) crowdedOut() map[uint32]uint32 {
	users := map[uint32]uint32{}
	for uid, groups := range p.Groups {
		if len(p.Classes) < MaxClasses {
			break
		}
		all := p.allClassesOf(uid, groups)
		for _, gid := range all[min(len(all), MaxClasses):] {
			users[gid] = min(uid, cmp.Or(users[gid], uid))
		}
	}
	return users
}

// rangesWith returns the classes that have all those uids.
func (p *Plan) rangesWith(first, last uint32) (classes []uint32) {
	for _, r := range p.Ranges {
		if r.First <= first && last <= r.Last && first != AnyUser {
			classes = append(classes, r.Class)
		}
	}
	return classes
}

// FindJails returns the cgroups that a jail's name means, in order of id. One that lies in another
// match is left out: a container cannot name itself into a second total.
func FindJails(cgroups map[uint32]string, name string) (ids []uint32) {
	for id, cgroup := range cgroups {
		if IsJail(name, cgroup) {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids
}

// IsJail is the same for one cgroup.
func IsJail(name, cgroup string) bool {
	matches := func(cgroup string) bool { return jailMatches(name, cgroup) }
	return matches(cgroup) && !slices.ContainsFunc(cgroupfs.AncestorsOf(cgroup), matches)
}

// jailMatches reports whether a name is a cgroup's path, its systemd unit or its container's id.
func jailMatches(name, cgroup string) bool {
	if cgroup == "/" {
		return name == HostJail || name == "/"
	}
	prefix, wildcard := rctl.Subject{Kind: rctl.Jail, Name: name}.Wildcard()
	equal := func(text, want string) bool { return text == want }
	if wildcard {
		name, equal = prefix, strings.HasPrefix
	} else if name != "/" {
		name = strings.TrimSuffix(name, "/")
	}
	if equal(cgroup[1:], strings.TrimPrefix(name, "/")) {
		return true
	}
	if strings.Contains(name, "/") {
		return false
	}
	base := path.Base(cgroup)
	if (equal(base, name) || equal(base, name+".service")) && unitName.MatchString(base) {
		return true
	}
	return cgroupfs.IsContainerNamed(cgroup, name)
}
