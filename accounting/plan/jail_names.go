package plan

import (
	"maps"
	"slices"
	"strings"

	"corral/bpf/account"
	"corral/rules/rctl"
)

// A cgroup is in use before the daemon hears of it, or while none runs. So the kernel has the rules of each
// jail's name too, and matches that at mkdir: see note_new_jail() of bpf/account/jails.c.

// KindJailName is JAIL_NAME of bpf/account/maps.h.
const KindJailName account.AccountKind = 5

// JailName is a key of the kernel's trie: a byte for its space, and a text that ends in NUL unless it is a pattern.
type JailName string

func jailNamesOf(jail rctl.Subject) []JailName {
	text, wildcard := jail.Wildcard()
	end := ""
	if !wildcard {
		text, end = strings.TrimSuffix(text, "/"), "\x00"
	}
	in := func(space account.AccountNameSpace, text string) JailName {
		return JailName(string(rune(space)) + text + end)
	}
	switch path := strings.TrimPrefix(text, "/"); {
	case len(text+".service") >= len(account.AccountJailName{}.Text)-1:
		return nil
	case strings.Contains(text, "/"):
		return []JailName{in(account.AccountNameSpace(1+strings.Count(path, "/")), path)}
	case unitName.MatchString(text) && !wildcard:
		return []JailName{in(account.AccountNameSpaceUNIT_NAMES, text)}
	case wildcard:
		return []JailName{in(account.AccountNameSpaceTOP_LEVEL_NAMES, text), in(account.AccountNameSpaceUNIT_NAMES, text)}
	}
	return []JailName{in(account.AccountNameSpaceTOP_LEVEL_NAMES, text), in(account.AccountNameSpaceUNIT_NAMES, text+".service")}
}

// nameJails gives each name its rules, and those of every pattern that it fits: the trie finds only the longest.
func (p *Plan) nameJails() {
	own := map[JailName][]rctl.Rule{}
	for _, rule := range p.List {
		if rule.Subject.Kind == rctl.Jail && p.IDs[rule] != 0 {
			for _, name := range jailNamesOf(rule.Subject) {
				own[name] = append(own[name], rule)
			}
		}
	}
	taken := map[uint32]bool{0: true}
	for _, name := range slices.Sorted(maps.Keys(own)) {
		// By its text, so that the programs of the previous daemon find the same rules under it.
		id := hashOf(string(name))
		for taken[id] {
			id++
		}
		taken[id], p.JailNames[name] = true, id
		for end := range len(name) {
			for _, rule := range own[name[:end+1]] {
				key, limit := KeyOf(Subject{Kind: KindJailName, Id: id}, rule.Resource), p.compile(rule, p.IDs[rule])
				if limits := p.Limits[key]; len(limits) < MaxLimits && !slices.Contains(limits, limit) {
					p.Limits[key] = append(limits, limit)
				}
			}
		}
	}
}
