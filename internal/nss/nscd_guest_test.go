//go:build guest

package nss

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"corral/internal/guest"
)

// The directory is libnss-extrausers, which is down while its files are away.
const directory = "/var/lib/extrausers"

func TestServerOutageBehindNscdIsNoDeletion(t *testing.T) {
	defer guest.Write(t, "/etc/nsswitch.conf", guest.Read(t, "/etc/nsswitch.conf"))
	guest.Write(t, "/etc/nsswitch.conf", "passwd: files extrausers\ngroup: files extrausers\n")
	serve := func(users string) {
		guest.Write(t, directory+"/passwd", users)
		guest.Write(t, directory+"/group", "scholars:x:7100:nia,max\n")
	}
	const nia, other = "nia:x:7001:7001::/:/bin/sh\n", "max:x:7002:7002::/:/bin/sh\n"
	serve(nia + other)
	defer guest.MustRun(t, "sh", "-c", "rm -f /var/run/nscd/socket "+directory+"/*")
	guest.Must(t, os.MkdirAll("/var/run/nscd", 0o755))
	guest.Start(t, exec.Command("nscd", "-F"))
	guest.Eventually(t, func() error { return exec.Command("nscd", "-g").Run() })

	c := NewCache()
	expect := func(when string, uid uint32, want ...uint32) {
		t.Helper()
		c.Refresh()
		if got, err := c.GroupsOf(t.Context(), uid); !slices.Equal(slices.Sorted(slices.Values(got)), want) || want == nil && !errors.Is(err, ErrUnknown) {
			t.Errorf("%s, uid %d is in %v (%v), want %v", when, uid, got, err, want)
		}
	}
	_, err := c.GroupID(t.Context(), "scholars")
	guest.Must(t, err)
	expect("at first", 7001, 7001, 7100)
	expect("at first", 7002, 7002, 7100)

	guest.MustRun(t, "sh", "-c", "rm "+directory+"/*; nscd -i passwd")
	if cached := guest.MustRun(t, "sh", "-c", "getent passwd nia; getent group scholars"); cached != "scholars:x:7100:nia,max\n" {
		t.Fatalf("nscd has %q", cached)
	}
	expect("in the outage", 7001, 7001, 7100)

	// nscd still denies them both.
	serve(nia)
	expect("afterwards", 7001, 7001, 7100)
	expect("afterwards", 7002)
}

//guest:only v2
func TestAGroupOfAnySizeResolves(t *testing.T) {
	members := make([]string, 70_000)
	for i := range members {
		members[i] = fmt.Sprint("student", i)
	}
	guest.AddGroup(t, "campus", 7200, strings.Join(members, ","))
	gid, err := System{}.GroupID("campus")
	if name, nameErr := (System{}).GroupName(7200); gid != 7200 || name != "campus" {
		t.Errorf("campus is %d (%v), and 7200 is %q (%v)", gid, err, name, nameErr)
	}
}
