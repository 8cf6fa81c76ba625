// Package nss looks up users and groups. Any call may block for as long as a directory server
// does, so none belongs on a path that other users wait for.
package nss

import (
	"errors"
	"fmt"
	"os/user"
	"strconv"
	"strings"
	"time"
)

// ErrUnknown means that the lookup worked and found no such account.
var ErrUnknown error = unknownError{}

type unknownError struct{}

func (unknownError) Error() string { return "no such account" }

// UnknownAccount is how the packages under rules, which import nothing of the project, know this error.
func (unknownError) UnknownAccount() {}

// Source is an account database. Its calls may block.
type Source interface {
	UserID(name string) (uint32, error)
	GroupID(name string) (uint32, error)
	UserName(uid uint32) (string, error)
	GroupName(gid uint32) (string, error)
	GroupsOf(uid uint32) ([]uint32, error)
}

// Question is one lookup.
type Question struct {
	kind questionKind
	name string
	id   uint32
}

type questionKind int

const (
	askUserID questionKind = iota
	askGroupID
	askUserName
	askGroupName
	askGroups
	questionKinds
)

// GIDOf asks for the id of a group.
func GIDOf(group string) Question { return Question{kind: askGroupID, name: group} }

// NameOf asks for the name of a user.
func NameOf(uid uint32) Question { return Question{kind: askUserName, id: uid} }

// GroupsOf asks for a user's primary group and the groups that list the user as a member.
func GroupsOf(uid uint32) Question { return Question{kind: askGroups, id: uid} }

// Answer has the field that its question asks for.
type Answer struct {
	ID     uint32
	Name   string
	Groups []uint32

	// remote are the ids that a directory server gave, at that time.
	remote []uint32
	at     time.Time
}

// System is the machine's account database.
type System struct{}

// UserID returns the uid of a user name.
func (System) UserID(name string) (uint32, error) {
	account, err := user.Lookup(name)
	if err != nil {
		return 0, classify(err)
	}
	return parseID(account.Uid)
}

// GroupID returns the gid of a group name.
func (System) GroupID(name string) (uint32, error) {
	group, err := user.LookupGroup(name)
	if isTooLarge(err) {
		return uncached{}.GroupID(name)
	} else if err != nil {
		return 0, classify(err)
	}
	return parseID(group.Gid)
}

// UserName returns the name of a uid.
func (System) UserName(uid uint32) (string, error) {
	account, err := user.LookupId(formatID(uid))
	if err != nil {
		return "", classify(err)
	}
	return account.Username, nil
}

// GroupName returns the name of a gid.
func (System) GroupName(gid uint32) (string, error) {
	group, err := user.LookupGroupId(formatID(gid))
	if isTooLarge(err) {
		return uncached{}.GroupName(gid)
	} else if err != nil {
		return "", classify(err)
	}
	return group.Name, nil
}

// GroupsOf returns a user's primary group and the groups that list the user as a member.
func (System) GroupsOf(uid uint32) ([]uint32, error) {
	account, err := user.LookupId(formatID(uid))
	if err != nil {
		return nil, classify(err)
	}
	texts, err := account.GroupIds()
	if err != nil {
		return nil, err
	}
	return parseIDs(texts)
}

// isTooLarge reports whether os/user gave up, as it does on a group whose members take over 1 MiB.
func isTooLarge(err error) bool {
	return err != nil && strings.Contains(err.Error(), "internal buffer exceeds")
}

func parseIDs(texts []string) (gids []uint32, err error) {
	gids = make([]uint32, len(texts))
	for i, text := range texts {
		if gids[i], err = parseID(text); err != nil {
			return nil, err
		}
	}
	return gids, nil
}

func classify(err error) error {
	if errors.As(err, new(user.UnknownUserError)) || errors.As(err, new(user.UnknownUserIdError)) ||
		errors.As(err, new(user.UnknownGroupError)) || errors.As(err, new(user.UnknownGroupIdError)) {
		return ErrUnknown
	}
	return err
}

func formatID(id uint32) string { return strconv.FormatUint(uint64(id), 10) }

func parseID(text string) (uint32, error) {
	id, err := strconv.ParseUint(text, 10, 32)
	if err != nil {
		return 0, fmt.Errorf("account id: %w", err)
	}
	return uint32(id), nil
}
