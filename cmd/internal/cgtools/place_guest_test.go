//go:build guest

package cgtools

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"

	"corral/internal/guest"
)

const (
	ann, bob, crew = 4001, 4002, 4010

	placeRules = "ann pids users/%u\nbob pids users/%u\n*:tail pids tails\n"
	placeTree  = `template users/%u { pids { pids.max = 77; } }
		group tails { pids { } }
		group closed { pids { } }
		group open { perm { task { uid = root; gid = 4010; fperm = 664; } } pids { } }`
)

func addUsers(t *testing.T) {
	guest.AddUser(t, "ann", ann)
	guest.AddUser(t, "bob", bob)
	guest.AddGroup(t, "crew", crew, "ann")
}

func inCrew(command *exec.Cmd) *exec.Cmd {
	command.SysProcAttr.Credential.Groups = []uint32{crew}
	return command
}

// startTail returns the pid of the tail that the command ends up running, itself or as a child.
func startTail(t *testing.T, command *exec.Cmd) (pid int) {
	t.Helper()
	command.Args = append(command.Args, "sh", "-c", "echo $$; exec tail -f /dev/null")
	command.Stderr = os.Stderr
	out, err := command.StdoutPipe()
	guest.Must(t, err)
	guest.Start(t, command)
	_, err = fmt.Fscan(out, &pid)
	guest.Must(t, err)
	t.Cleanup(func() { _ = exec.Command("sh", "-c", fmt.Sprint("kill ", pid)).Run() })
	guest.Eventually(t, func() error {
		if name := guest.Read(t, fmt.Sprintf("/proc/%d/comm", pid)); name != "tail" {
			return errors.New("still " + name)
		}
		return nil
	})
	return pid
}

// wantAfterRescan checks places once the rules have been applied to every process.
func wantAfterRescan(t *testing.T, places map[int]string) {
	t.Helper()
	guest.MustRun(t, "corral", "reload")
	for pid, want := range places {
		guest.WaitInCgroup(t, pid, "pids", want)
	}
}

// forking runs its arguments as a child.
var forking = []string{"sh", "-c", `"$@" & wait`, "sh"}

//guest:soak v1
func TestToolsBesideTheDaemon(t *testing.T) {
	addUsers(t)
	guest.StartDaemon(t, guest.Setup{PlacesOnly: true, Rules: placeRules, Config: placeTree, Flags: []string{"--leave", "/job"}})
	t.Run("sticky processes stay", testStickyProcesses)
	t.Run("users enter only groups opened to them", testUnprivilegedUsers)
	t.Run("the cgred socket survives bad requests", testCgredRequests)
}

func testStickyProcesses(t *testing.T) {
	places := map[int]string{}
	for _, cgexec := range []string{"cgexec", "/usr/bin/cgexec"} {
		places[startTail(t, exec.Command(cgexec, "-g", "pids:closed"))] = "/closed"
		places[startTail(t, exec.Command(cgexec, append([]string{"-g", "pids:closed"}, forking...)...))] = "/tails"
		places[startTail(t, exec.Command(cgexec, append([]string{"--sticky", "-g", "pids:closed"}, forking...)...))] = "/closed"
	}
	plain, stuck, freed := startTail(t, exec.Command("env")), startTail(t, exec.Command("env")), startTail(t, exec.Command("env"))
	sh(t, fmt.Sprintf(`cgclassify -g pids:closed %d
		cgclassify --sticky -g pids:closed %d %d
		cgclassify --cancel-sticky %[3]d`, plain, stuck, freed))
	guest.WaitInCgroup(t, freed, "pids", "/tails")
	places[plain], places[stuck] = "/tails", "/closed"
	wantAfterRescan(t, places)

	if got := sh(t, "cgexec tail -n 99 /proc/self/cgroup"); !strings.Contains(got, ":/tails\n") {
		t.Errorf("cgexec by the rules: %s", got)
	}
}

func testUnprivilegedUsers(t *testing.T) {
	admitted := startTail(t, inCrew(guest.As(ann, "cgexec", "-g", "pids:open")))
	byRules := startTail(t, guest.As(ann, "cgexec"))
	anns, bobs := startTail(t, guest.As(ann, "env")), startTail(t, guest.As(bob, "env"))

	wantFailure(t, guest.As(bob, "cgexec", "-g", "pids:open", "true"), 87, "no permission to write")
	wantFailure(t, inCrew(guest.As(ann, "cgexec", "-g", "pids:closed", "true")), 87, "no permission to write")
	wantFailure(t, inCrew(guest.As(ann, "cgexec", "-g", "pids:open/..", "true")), 87, "no permission to write")
	wantFailure(t, inCrew(guest.As(ann, "cgclassify", "-g", "pids:open", fmt.Sprint(bobs))), 1, "another user")
	wantFailure(t, guest.As(ann, "cgclassify", "--sticky", fmt.Sprint(anns)), 1, "only root")
	wantFailure(t, guest.As(ann, "cgexec", "--sticky", "true"), 96, "only root")
	if !guest.IsV1() {
		sh(t, "cgcreate -g pids:job")
		wantFailure(t, exec.Command("cgexec", "-g", "pids:job", "setpriv", "--reuid=4001", "--regid=4010", "--clear-groups",
			"cgexec", "-g", "pids:open", "true"), 87, "container or job")
	}

	// The original cannot reach the socket without a right to it, so it moves but is not exempt.
	if guest.IsV1() {
		unregistered := startTail(t, inCrew(guest.As(ann, "/usr/bin/cgexec", "-g", "pids:open")))
		guest.WaitInCgroup(t, unregistered, "pids", "/users/ann")
	}
	wantAfterRescan(t, map[int]string{admitted: "/open", byRules: "/users/ann", anns: "/users/ann", bobs: "/users/bob"})
}

func testCgredRequests(t *testing.T) {
	send := func(request string) string {
		conn, err := net.Dial("unix", "/run/cgred.socket")
		guest.Must(t, err)
		defer conn.Close()
		_, err = io.WriteString(conn, request)
		guest.Must(t, errors.Join(err, conn.(*net.UnixConn).CloseWrite()))
		reply, _ := io.ReadAll(conn)
		return string(reply)
	}
	silent, err := net.Dial("unix", "/run/cgred.socket")
	guest.Must(t, err)
	defer silent.Close()
	pid := string(binary.NativeEndian.AppendUint32(nil, uint32(guest.Start(t, exec.Command("sleep", "600")))))
	for request, want := range map[string]string{
		"": "", "abc": "", pid + "\x09\x09\x09\x09": "", "\xff\xff\xff\xff\x00\x00\x00\x00": "", "\x00\x00\x00\x00\x00\x00\x00\x00": "",
		pid + "\x00\x00\x00\x00": "SUCCESS_STORE_PID\x00",
	} {
		if got := send(request); got != want {
			t.Errorf("%q got %q, want %q", request, got, want)
		}
	}
}

func useDefaultFiles(t *testing.T) {
	guest.RemoveNewCgroups(t)
	for path, text := range map[string]string{"/etc/cgrules.conf": placeRules, "/etc/cgconfig.conf": placeTree} {
		guest.Write(t, path, text)
		t.Cleanup(func() { _ = os.Remove(path) })
	}
}

//guest:quick v2
func TestRulesApplyWithoutTheDaemon(t *testing.T) {
	addUsers(t)
	useDefaultFiles(t)
	anns := startTail(t, guest.As(ann, "env"))
	sh(t, fmt.Sprint("cgconfigparser -l /etc/cgconfig.conf; cgclassify ", anns))
	guest.WaitInCgroup(t, anns, "pids", "/users/ann")
	wantOutput(t, "cgget -nv -r pids.max users/ann; cgexec tail -n 99 /proc/self/cgroup | grep -c :/tails", "77\n1\n")
	if command := inCrew(guest.As(ann, "cgexec", "-g", "pids:open")); guest.IsV1() {
		guest.WaitInCgroup(t, startTail(t, command), "pids", "/open")
	} else {
		command.Args = append(command.Args, "true")
		wantFailure(t, command, 87, "the daemon")
	}
}
