package nss

import (
	"errors"
	"slices"
	"testing"
)

// site has the local user 1000 in the local group 50, and the rest in a directory.
type site struct {
	down    bool
	names   map[uint32]string
	members map[uint32][]uint32
}

func (s *site) knows(id uint32) bool { return s.names[id] != "" && (!s.down || id <= 1000) }

func (s *site) UserName(id uint32) (string, error) {
	if !s.knows(id) {
		return "", ErrUnknown
	}
	return s.names[id], nil
}

func (s *site) UserID(name string) (uint32, error) {
	for id, known := range s.names {
		if known == name && s.knows(id) {
			return id, nil
		}
	}
	return 0, ErrUnknown
}

func (s *site) GroupName(id uint32) (string, error) { return s.UserName(id) }
func (s *site) GroupID(name string) (uint32, error) { return s.UserID(name) }

func (s *site) GroupsOf(uid uint32) ([]uint32, error) {
	if !s.knows(uid) {
		return nil, ErrUnknown
	}
	return slices.DeleteFunc(slices.Clone(s.members[uid]), func(gid uint32) bool { return !s.knows(gid) }), nil
}

func (s *site) local() *localFiles {
	groups := slices.DeleteFunc(slices.Clone(s.members[1000]), func(gid uint32) bool { return gid != 50 })
	return &localFiles{users: map[uint32]LocalUser{1000: {"lou", groups}}, groups: map[uint32]bool{50: true}}
}

func TestAnOutageIsNoDeletion(t *testing.T) {
	s := &site{
		names:   map[uint32]string{50: "staff", 1000: "lou", 7001: "eve", 7002: "max", 7100: "students"},
		members: map[uint32][]uint32{1000: {50, 7100}, 7001: {7100}, 7002: {7100}},
	}
	d := NewCacheOf(s)
	d.readFiles = s.local
	expect := func(uid uint32, want ...uint32) {
		t.Helper()
		d.Refresh()
		if got, err := d.GroupsOf(t.Context(), uid); !slices.Equal(got, want) || err != nil && (want != nil || !errors.Is(err, ErrUnknown)) {
			t.Errorf("down=%v: the groups of %d are %v (%v), want %v", s.down, uid, got, err, want)
		}
	}
	for _, s.down = range []bool{false, true, true, false} {
		expect(1000, 50, 7100)
		expect(7001, 7100)
		expect(7002, 7100)
		if gid, err := d.GroupID(t.Context(), "students"); gid != 7100 || err != nil {
			t.Errorf("down=%v: students is %d (%v)", s.down, gid, err)
		}
		if name, err := d.UserName(t.Context(), 7001); name != "eve" || err != nil {
			t.Errorf("down=%v: 7001 is %q (%v)", s.down, name, err)
		}
	}

	s.down, s.members[1000] = true, []uint32{7100}
	expect(1000, 7100)
	s.down, s.members[1000] = false, nil
	expect(1000)
	delete(s.names, 7002)
	expect(7002)
}

func TestARestartDuringAnOutageForgetsNobody(t *testing.T) {
	s, dir := &site{names: map[uint32]string{7001: "eve", 7100: "students"}, members: map[uint32][]uint32{7001: {7100}}}, t.TempDir()
	for _, s.down = range []bool{false, true, true} {
		c := NewCacheOf(s)
		c.readFiles = s.local
		c.noticeEdits(true)
		c.Restore(dir)
		uid, _ := c.UserID(t.Context(), "eve")
		if groups, err := c.GroupsOf(t.Context(), uid); !slices.Equal(groups, []uint32{7100}) {
			t.Errorf("down=%v: eve is %d, in %v (%v)", s.down, uid, groups, err)
		}
		if err := c.Save(dir); err != nil {
			t.Fatal(err)
		}
	}
}

func TestGetentAgreesWithTheLibrary(t *testing.T) {
	for uid := range LocalUsers() {
		direct, err := uncached{}.GroupsOf(uid)
		if want, _ := (System{}).GroupsOf(uid); err != nil || !slices.Equal(direct, want) {
			t.Errorf("uid %d is in %v (%v), want %v", uid, direct, err, want)
		}
	}
	for name, want := range map[string]error{"root": nil, "0": ErrUnknown, "--help": ErrUnknown} {
		if gid, err := (uncached{}).GroupID(name); gid != 0 || !errors.Is(err, want) {
			t.Errorf("the group %s is %d (%v)", name, gid, err)
		}
	}
}
