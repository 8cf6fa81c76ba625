//go:build guest

package realworld

import (
	"testing"

	"corral/internal/guest"
)

//guest:also trixie
//guest:quick systemd
func TestSystemdHoldsAUserInTheirSlice(t *testing.T) {
	guest.AddUser(t, "ben", 4002)
	guest.AddUser(t, "eve", 4004)
	guest.StartDaemon(t, guest.Setup{PlacesOnly: true, Rules: "ben pids users/%u slice", Config: "template users/%u { pids { pids.max = 30; } }"})
	guest.Start(t, guest.As(4002, "sleep", "600"))
	guest.Start(t, guest.As(4004, "sleep", "600"))
	waitOutput(t, cgroupsOf("ben", "sleep")+"; cat "+sliceDir("ben")+"/pids.max", "/user.slice/user-4002.slice/corral-user-4002-job-N.scope\n30")
	want(t, sh(t, cgroupsOf("eve", "sleep")), "/system.slice/job.service")
}
