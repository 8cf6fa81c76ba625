package cgconfig

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"corral/rules/source"
)

// Perm says who may put processes in a group (Task), and who owns the rest of it (Admin).
type Perm struct {
	Task  Access `json:"task,omitzero"`
	Admin Access `json:"admin,omitzero"`
}

// Access is one half of a Perm. A zero field is unset.
type Access struct {
	User     Account `json:"user,omitzero"`
	Group    Account `json:"group,omitzero"`
	FileMode Mode    `json:"fperm,omitempty"`
	DirMode  Mode    `json:"dperm,omitempty"`
}

// Account is the name or number of a user or group.
type Account struct {
	source.Position
	Name string `json:"name"`
}

// Mode is three octal digits.
type Mode string

// ParseMode accepts up to four digits. The setuid and sticky digit means nothing on a cgroup.
func ParseMode(text string) (Mode, error) {
	bits, err := strconv.ParseUint(text, 8, 12)
	if err != nil {
		return "", errors.New("expected an octal mode such as 664")
	}
	return Mode(fmt.Sprintf("%03o", bits&0o777)), nil
}

// Bits returns the permission bits.
func (m Mode) Bits() uint32 {
	bits, _ := strconv.ParseUint(string(m), 8, 9)
	return uint32(bits)
}

// Or fills the unset fields from fallback.
func (p Perm) Or(fallback Perm) Perm {
	return Perm{p.Task.or(fallback.Task), p.Admin.or(fallback.Admin)}
}

func (a Access) or(fallback Access) Access {
	return Access{
		cmp.Or(a.User, fallback.User), cmp.Or(a.Group, fallback.Group),
		cmp.Or(a.FileMode, fallback.FileMode), cmp.Or(a.DirMode, fallback.DirMode),
	}
}

// setAccess also takes uid and gid with a prefix: class lines and cgsnapshot write tuid.
func (p *parser) setAccess(access *Access, s Setting, prefix string) {
	var err error
	switch key := strings.ToLower(s.Key); key {
	case "uid", prefix + "uid":
		access.User, err = parseAccount(s)
	case "gid", prefix + "gid":
		access.Group, err = parseAccount(s)
	case "fperm":
		access.FileMode, err = ParseMode(s.Value)
	case "dperm":
		if prefix == "t" {
			p.ds.Warnf(s.Position, "dperm is ignored in a task block; it belongs in admin")
			return
		}
		access.DirMode, err = ParseMode(s.Value)
	default:
		p.ds.Warnf(s.Position, "unknown key %q in perm is ignored%s", s.Key, source.Suggest(key, []string{"uid", "gid", "fperm", "dperm"}))
	}
	if err != nil {
		p.errorf(s.Position, "%s: %v", s, err)
	}
}

func parseAccount(s Setting) (Account, error) {
	switch {
	case s.Value == "" || strings.ContainsAny(s.Value, ":\n"):
		return Account{}, errors.New("expected an account's name or number")
	case len(s.Value) == 2 && Placeholders(s.Value) != "":
		return Account{}, errors.New("placeholders are expanded only in a template's name")
	}
	return Account{s.Position, s.Value}, nil
}

// Accounts looks up names. The error for a name that does not exist has a method UnknownAccount().
type Accounts interface {
	UserID(name string) (uint32, error)
	GroupID(name string) (uint32, error)
}

// Owners is a Perm with numbers for names.
type Owners struct {
	Task  Owner `json:"task"`
	Admin Owner `json:"admin"`
}

// Owner is one half of Owners. An id of -1 is unset, as for chown.
type Owner struct {
	UID      int  `json:"uid"`
	GID      int  `json:"gid"`
	FileMode Mode `json:"fperm,omitempty"`
	DirMode  Mode `json:"dperm,omitempty"`
}

// Resolver turns Perms into Owners. It looks up each name once, and reports each line once.
type Resolver struct {
	Accounts    Accounts
	Diagnostics *source.Diagnostics

	lookups  map[[2]string]lookup
	reported map[Account]bool
}

type lookup struct {
	id  int
	err error
}

// Resolve returns nil for a Perm that sets nothing. An unknown account is an error.
func (r *Resolver) Resolve(perm Perm) *Owners {
	if perm == (Perm{}) {
		return nil
	}
	if r.lookups == nil {
		r.lookups, r.reported = map[[2]string]lookup{}, map[Account]bool{}
	}
	half := func(a Access) Owner {
		return Owner{r.id("user", a.User), r.id("group", a.Group), a.FileMode, a.DirMode}
	}
	return &Owners{half(perm.Task), half(perm.Admin)}
}

func (r *Resolver) id(kind string, account Account) int {
	if account.Name == "" {
		return -1
	}
	ds := r.Diagnostics
	if r.reported[account] {
		ds = &source.Diagnostics{}
	}
	r.reported[account] = true
	found := r.lookUp(kind, account.Name)
	if bare, had := strings.CutSuffix(account.Name, "."); had && source.IsUnknownAccount(found.err) {
		ds.Warnf(account.Position, "there is no %s %q; reading it as %q, without the full stop", kind, account.Name, bare)
		account.Name, found = bare, r.lookUp(kind, bare)
	}
	switch {
	case found.err == nil:
		return found.id
	case source.IsUnknownAccount(found.err):
		ds.Errorf(account.Position, "there is no %s %q", kind, account.Name)
	default:
		ds.Errorf(account.Position, "look up %s %q: %v", kind, account.Name, found.err)
	}
	return -1
}

func (r *Resolver) lookUp(kind, name string) lookup {
	if id, err := strconv.ParseUint(name, 10, 32); err == nil && id != math.MaxUint32 {
		return lookup{id: int(id)}
	}
	if name == "root" {
		return lookup{}
	}
	found, known := r.lookups[[2]string{kind, name}]
	if !known {
		find := r.Accounts.UserID
		if kind == "group" {
			find = r.Accounts.GroupID
		}
		id, err := find(name)
		found = lookup{int(id), err}
		r.lookups[[2]string{kind, name}] = found
	}
	return found
}
