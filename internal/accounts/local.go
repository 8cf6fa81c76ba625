package accounts

import (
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
	text, _ := os.ReadFile("/etc/" + database)
	for line := range strings.Lines(string(text)) {
		fields := strings.SplitN(line, ":", 4)
		if len(fields) < 4 || fields[0] == "" || strings.ContainsAny(fields[0][:1], "#+- \t") {
			continue
		}
		id, err := parseID(fields[2])
		if err != nil {
			continue
		}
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
