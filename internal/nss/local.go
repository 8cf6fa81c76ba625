package nss

import (
	"iter"
	"os"
	"regexp"
	"strings"
)

// localFile indexes /etc/passwd or /etc/group. NSS reads the whole file for every lookup, which
// is quadratic for a rule per user.
type localFile struct {
	ids   map[string]uint32
	names map[uint32]string
}

// readLocalFile returns an empty index unless NSS itself would look in the file first.
func readLocalFile(database string) *localFile {
	index := &localFile{ids: map[string]uint32{}, names: map[uint32]string{}}
	switches, _ := os.ReadFile("/etc/nsswitch.conf")
	if !regexp.MustCompile(`(?m)^` + database + `:[ \t]*files([ \t]*$|[ \t]+[^\[\s])`).Match(switches) {
		return index
	}
	for id, fields := range localEntries(database) {
		name := strings.Clone(fields[0])
		if _, seen := index.ids[name]; !seen {
			index.ids[name] = id
		}
		if _, seen := index.names[id]; !seen {
			index.names[id] = name
		}
	}
	return index
}

// LocalUser is an account as /etc/passwd and /etc/group alone describe it.
type LocalUser struct {
	Name string
	// Groups has the primary group first.
	Groups []uint32
}

// LocalUsers reads every local account in one pass, by uid.
func LocalUsers() map[uint32]LocalUser {
	memberOf := map[string][]uint32{}
	for gid, fields := range localEntries("group") {
		for member := range strings.SplitSeq(fields[3], ",") {
			memberOf[member] = append(memberOf[member], gid)
		}
	}
	users := map[uint32]LocalUser{}
	for uid, fields := range localEntries("passwd") {
		primary, err := parseID(fields[3])
		if _, seen := users[uid]; err == nil && !seen {
			users[uid] = LocalUser{strings.Clone(fields[0]), append([]uint32{primary}, memberOf[fields[0]]...)}
		}
	}
	return users
}

// localEntries gives the id and the fields, four or more, of each line of /etc/passwd or /etc/group.
func localEntries(database string) iter.Seq2[uint32, []string] {
	return func(yield func(uint32, []string) bool) {
		text, _ := os.ReadFile("/etc/" + database)
		for line := range strings.SplitSeq(string(text), "\n") {
			fields := strings.SplitN(line, ":", 5)
			if len(fields) < 4 || fields[0] == "" || strings.ContainsAny(fields[0][:1], "#+- \t") {
				continue
			}
			if id, err := parseID(fields[2]); err == nil && !yield(id, fields) {
				return
			}
		}
	}
}
