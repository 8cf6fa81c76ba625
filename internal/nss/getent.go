package nss

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
)

// uncached is the machine's account database without nscd, which goes on giving answers and denials that a
// directory no longer gives. Only a program that names its own services is spared that.
type uncached struct{}

func hasNscd() bool {
	_, err := os.Stat("/var/run/nscd/socket")
	return err == nil
}

var servicesOf = regexp.MustCompile(`(?m)^(?:passwd|group):[^#\n]+`)

func getent(database, key string) (string, error) {
	var args []string
	switches, _ := os.ReadFile("/etc/nsswitch.conf")
	for _, line := range servicesOf.FindAll(switches, -1) {
		args = append(args, "-s", string(line))
	}
	out, err := exec.Command("/usr/bin/getent", append(args, "--", database, key)...).Output()
	const notFound = 2
	if exit, exited := errors.AsType[*exec.ExitError](err); exited && exit.ExitCode() == notFound {
		return "", ErrUnknown
	}
	return string(out), err
}

// entryOf returns the name, the id, and for a user the primary group.
func entryOf(database, key string) (name string, id uint32, primary string, err error) {
	line, err := getent(database, key)
	fields := strings.SplitN(line, ":", 5)
	if err == nil && len(fields) < 4 {
		err = fmt.Errorf("getent %s printed %.80q", database, line)
	}
	if err != nil {
		return "", 0, "", err
	}
	id, err = parseID(fields[2])
	return strings.Clone(fields[0]), id, fields[3], err
}

func idOf(database, name string) (uint32, error) {
	found, id, _, err := entryOf(database, name)
	// getent takes digits for an id.
	if err == nil && formatID(id) == name && found != name {
		return 0, ErrUnknown
	}
	return id, err
}

func nameOf(database string, id uint32) (string, error) {
	name, _, _, err := entryOf(database, formatID(id))
	return name, err
}

func (uncached) UserID(name string) (uint32, error)   { return idOf("passwd", name) }
func (uncached) GroupID(name string) (uint32, error)  { return idOf("group", name) }
func (uncached) UserName(uid uint32) (string, error)  { return nameOf("passwd", uid) }
func (uncached) GroupName(gid uint32) (string, error) { return nameOf("group", gid) }

func (uncached) GroupsOf(uid uint32) ([]uint32, error) {
	name, _, primary, err := entryOf("passwd", formatID(uid))
	if err != nil {
		return nil, err
	}
	line, err := getent("initgroups", name)
	if err != nil {
		return nil, err
	}
	others := slices.DeleteFunc(strings.Fields(strings.TrimPrefix(line, name)), func(gid string) bool { return gid == primary })
	return parseIDs(append([]string{primary}, others...))
}
