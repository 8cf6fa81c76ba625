package nss

import (
	"cmp"
	"iter"
	"os"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"
)

// FilesVersion changes when /etc/passwd or /etc/group does.
type FilesVersion [2]struct{ inode, size, modified int64 }

// LocalFilesVersion reads neither file.
func LocalFilesVersion() (version FilesVersion) {
	for i, path := range []string{"/etc/passwd", "/etc/group"} {
		var stat unix.Stat_t
		_ = unix.Stat(path, &stat)
		version[i].inode, version[i].size, version[i].modified = int64(stat.Ino), stat.Size, stat.Mtim.Nano()
	}
	return version
}

// localFiles is what /etc/passwd and /etc/group say.
type localFiles struct {
	users  map[uint32]LocalUser
	groups map[uint32]bool
	// ids and names are by question, for the files that NSS itself would look in first. It reads a
	// whole file for every lookup, which is quadratic for a rule per user.
	ids   map[Question]uint32
	names map[Question]string
}

func readLocalFiles() *localFiles {
	f := &localFiles{users: LocalUsers(), groups: map[uint32]bool{}, ids: map[Question]uint32{}, names: map[Question]string{}}
	for gid := range localEntries("group") {
		f.groups[gid] = true
	}
	f.index("passwd", askUserID, askUserName)
	f.index("group", askGroupID, askGroupName)
	return f
}

func (f *localFiles) index(database string, askID, askName questionKind) {
	switches, _ := os.ReadFile("/etc/nsswitch.conf")
	if !regexp.MustCompile(`(?m)^` + database + `:[ \t]*files([ \t]*$|[ \t]+[^\[\s])`).Match(switches) {
		return
	}
	for id, fields := range localEntries(database) {
		name := strings.Clone(fields[0])
		byName, byID := Question{kind: askID, name: name}, Question{kind: askName, id: id}
		if _, seen := f.ids[byName]; !seen {
			f.ids[byName] = id
		}
		f.names[byID] = cmp.Or(f.names[byID], name)
	}
}

func (f *localFiles) answer(q Question) (_ Answer, found bool) {
	id, found := f.ids[q]
	return Answer{ID: id, Name: f.names[q]}, found || f.names[q] != ""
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

// LocalGroupNames returns those of /etc/group.
func LocalGroupNames() (names []string) {
	for _, fields := range localEntries("group") {
		names = append(names, fields[0])
	}
	return names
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
