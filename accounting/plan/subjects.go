package plan

import (
	"cmp"
	"slices"

	"corral/rules/rctl"
)

// HostJail is FreeBSD's name for the whole machine.
const HostJail = "0"

// A range's class is numbered from here, above the gids that anything hands out.
const firstRangeClass, rangeClasses = 0xf0000000, 1 << 27

// UIDRange is a login class of the uids from First to Last.
type UIDRange struct{ First, Last, Class uint32 }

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
		ids = p.Find(named.Name)
		for _, id := range ids {
			if name := p.ContainerName(p.Paths[id]); name != "" {
				p.Jails[id] = name
			} else if len(ids) == 1 && !isPatternName(named.Name) {
				p.Jails[id] = named.Name
			} else if p.Jails[id] == "" {
				p.Jails[id] = p.Paths[id]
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
	if uid == 0 || IsInContainer(uid) {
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
