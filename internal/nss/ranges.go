package nss

import (
	"os"
	"regexp"
	"strconv"
	"strings"
)

var uidMin = regexp.MustCompile(`(?m)^\s*UID_MIN\s+([0-9]+)`)

// IsSystemAccount reports whether a uid is below UID_MIN, one of systemd's dynamic users, or nobody.
func IsSystemAccount(uid uint32) bool {
	first := uint32(1000)
	definitions, _ := os.ReadFile("/etc/login.defs")
	if found := uidMin.FindSubmatch(definitions); found != nil {
		first, _ = parseID(string(found[1]))
	}
	return uid == 0 || uid < first || 61184 <= uid && uid <= 65519 || uid == 65534
}

// OwnerOfSubordinate returns the local user whose range in /etc/subuid has the uid, or else the uid.
func OwnerOfSubordinate(uid uint32) uint32 {
	text, _ := os.ReadFile("/etc/subuid")
	for line := range strings.Lines(string(text)) {
		fields := strings.Split(strings.TrimSpace(line)+"::", ":")
		first, _ := strconv.ParseUint(fields[1], 10, 32)
		count, _ := strconv.ParseUint(fields[2], 10, 32)
		if uint64(uid) < first || uint64(uid) >= first+count {
			continue
		}
		for owner, user := range LocalUsers() {
			if user.Name == fields[0] || formatID(owner) == fields[0] {
				return owner
			}
		}
	}
	return uid
}
