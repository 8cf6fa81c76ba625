//go:build guest

package daemon_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"corral/internal/guest"
)

//guest:shares
//guest:also newest arm64
//guest:quick v1
//guest:soak v2 hybrid preempt
func TestRulesPlaceProcesses(t *testing.T) {
	r := sharedRig(t, guest.Setup{})
	manualExamples(r)
	programNames(r)
	changesOfIdentity(r)
	options(r)
	accountsThatChange(r)
	templates(r)
}

func manualExamples(r rig) {
	guest.AddUser(r.t, "student", 2100)
	guest.AddUser(r.t, "peter", 2101)
	guest.AddGroup(r.t, "admin", 2102, "alice")
	guest.AddGroup(r.t, "students", 2103, "bob")

	r.with("user", "student devices /usergroup/students", func(r rig) {
		r.expect(r.run(2100, "actor"), "devices", "/usergroup/students")
		r.expect(r.run(bob, "actor"), "devices", "/")
	})
	r.with("user and program", "student:cp devices /usergroup/students/cp", func(r rig) {
		cp := r.program("cp")
		r.expect(r.run(2100, cp), "devices", "/usergroup/students/cp")
		r.expect(r.run(2100, "actor"), "devices", "/")
		r.expect(r.run(bob, cp), "devices", "/")
	})
	r.with("group and all controllers", "@admin * admingroup/", func(r rig) {
		member := r.run(alice, "actor")
		for _, controller := range []string{"blkio", "cpu", "cpuset", "devices", "freezer", "memory", "pids"} {
			r.expect(member, controller, "/admingroup")
		}
		r.expectPids(r.run(bob, "actor"), "/")
	})
	r.with("continuation", "peter cpu test1/\n% memory test2/", func(r rig) {
		pid := r.run(2101, "actor")
		r.expect(pid, "cpu", onV1("/test1", "/test2"))
		r.expect(pid, "memory", "/test2")
	})
	r.with("template", "@students cpu,cpuacct students/%u", func(r rig) {
		r.expect(r.run(bob, "actor"), "cpuacct", "/students/bob")
	})
	ofInit, err := guest.CgroupOf(1, "pids")
	guest.Must(r.t, err)
	r.with("catch-all", "alice pids first\n* * default/", func(r rig) {
		r.expectPids(r.run(alice, "actor"), "/first")
		r.expectPids(r.run(bob, "actor"), "/default")
		r.expectPids(os.Getpid(), "/default")
		for exempt, cgroup := range map[int]string{1: ofInit, 2: "/", r.PID(): "/"} {
			r.expectPids(exempt, cgroup)
		}
	})
	r.use("root * /")
	r.expectPids(os.Getpid(), "/")
}

func programNames(r rig) {
	script := func(r rig, name string) string {
		path := filepath.Join(r.dir, name)
		guest.Must(r.t, os.WriteFile(path, []byte("#!"+r.program("interpreter")+" --\n"), 0o755))
		return path
	}
	r.with("script", fmt.Sprintf("*:job.sh pids by-name\n*:%s/other.sh pids by-path\n*:interpreter pids interpreter", r.dir), func(r rig) {
		byName, byPath, third := script(r, "job.sh"), script(r, "other.sh"), script(r, "third.sh")
		r.expectPids(r.run(alice, byName), "/by-name")
		r.expectPids(r.run(alice, byPath), "/by-path")
		r.expectPids(r.run(alice, "actor", "chdir", r.dir, "exec", "./other.sh"), "/by-path")
		r.expectPids(r.run(alice, third), "/interpreter")
	})
	r.with("long name", "*:fifteen-bytes-x pids short\n*:fifteen-bytes-x-and-more pids long", func(r rig) {
		r.expectPids(r.run(alice, r.program("fifteen-bytes-x-and-more")), "/long")
		r.expectPids(r.run(alice, r.program("fifteen-bytes-x-and-less")), "/")
	})
	r.with("symlink", "*:applet pids applet\n*:multi pids multi", func(r rig) {
		multi := r.program("multi")
		for link, want := range map[string]string{"applet": "/applet", "unnamed": "/multi"} {
			guest.Must(r.t, os.Symlink(multi, filepath.Join(r.dir, link)))
			r.expectPids(r.run(alice, filepath.Join(r.dir, link)), want)
		}
	})
	r.with("quotes", "\"alice:Web Content\" pids \"a b\"\nbob:\"Web Content\" pids bobs # comment", func(r rig) {
		browser := r.program("Web Content")
		r.expectPids(r.run(alice, browser), "/a b")
		r.expectPids(r.run(bob, browser), "/bobs")
	})
	r.with("prefixes", fmt.Sprintf("*:fire* pids name\n*:%s/opt/* pids path", r.dir), func(r rig) {
		r.expectPids(r.run(alice, r.program("firefox")), "/name")
		r.expectPids(r.run(alice, r.program("opt/"+strings.Repeat("deep-and-long/", 60)+"tool")), "/path")
		r.expectPids(r.run(alice, r.program("optional")), "/")
	})
	r.with("merged usr", "*:/bin/merged pids binary\n*:/usr/bin/merged.sh pids script", func(r rig) {
		guest.CopyActor(r.t, "/usr/bin/merged")
		guest.Must(r.t, os.WriteFile("/usr/bin/merged.sh", []byte("#!/usr/bin/merged --\n"), 0o755))
		r.expectPids(r.run(alice, "/usr/bin/merged"), "/binary")
		r.expectPids(r.run(alice, "/bin/merged"), "/binary")
		r.use("*:/usr/bin/merged.sh pids script")
		r.expectPids(r.run(alice, "/bin/merged.sh"), "/script")
	})
	r.with("upgraded binary", fmt.Sprintf("*:%s/server pids before", r.dir), func(r rig) {
		path := r.program("server")
		// Started by another name, so that only the deleted binary's own path can match.
		guest.Must(r.t, os.Symlink(path, path+"-link"))
		old := r.run(alice, path+"-link")
		guest.Must(r.t, os.Rename(r.program("server.new"), path))
		r.expectPids(r.run(alice, path), "/before")
		r.use(fmt.Sprintf("*:%s/server pids after", r.dir))
		r.expectPids(old, "/after")
	})
	r.with("running at reload", "", func(r rig) {
		pid := r.run(alice, script(r, "early.sh"))
		r.expectPids(pid, "/")
		r.use(fmt.Sprintf("alice:%s/early.sh pids late", r.dir))
		r.expectPids(pid, "/late")
	})
}

func changesOfIdentity(r rig) {
	r.with("seteuid and setegid", "alice:actor pids alice\n@3001 pids staff\n2002-2010 pids range", func(r rig) {
		r.expectPids(r.run(0, "actor", "seteuid", strconv.Itoa(alice)), "/alice")
		r.expectPids(r.run(0, "actor", "setegid", strconv.Itoa(staff)), "/staff")
		r.expectPids(r.run(0, "actor", "seteuid", "2010"), "/range")
		r.expectPids(r.run(0, "actor", "seteuid", "2011"), "/")
	})
	r.with("setuid program", "bob pids bob\nalice pids alice", func(r rig) {
		path := r.program("setuid")
		guest.Must(r.t, os.Chown(path, bob, bob))
		guest.Must(r.t, os.Chmod(path, 0o755|os.ModeSetuid))
		r.expectPids(r.run(alice, path), "/bob")
	})
	r.with("subordinate uids", "700002 pids named\n*:contained pids by-owner/%u", func(r rig) {
		program := r.program("contained")
		for subordinate, want := range map[int]string{700001: "/by-owner/alice", 700002: "/named"} {
			actor := guest.StartActor(r.t, guest.As(alice, "actor", "userns", "say", "await-input", "seteuid", "33", "exec", program))
			guest.Write(r.t, fmt.Sprintf("/proc/%d/uid_map", actor.Ready()), fmt.Sprintf("33 %d 1", subordinate))
			actor.Resume()
			r.expectPids(actor.Ready(), want)
			expectText(r.t, guest.MustRun(r.t, "corral", "explain", strconv.Itoa(actor.PID)), "in "+want+", as the rule says")
		}
	})
	r.with("exec from a thread", "*:second pids second", func(r rig) {
		r.expectPids(r.run(alice, "actor", "thread-exec", r.program("second")), "/second")
	})
	r.with("double forks", "*:escaper pids kept", func(r rig) {
		const count = 200
		// The orphans run another program at once, so only inheritance can place them.
		all := guest.StartActor(r.t, guest.As(alice, "actor", "repeat", strconv.Itoa(count),
			r.program("escaper"), "daemonize", "exec", r.program("unmatched")))
		var orphans []int
		for range count {
			orphans = append(orphans, all.Ready())
		}
		for _, pid := range orphans {
			r.expectPids(pid, "/kept")
		}
	})
}

func options(r rig) {
	r.with("ignore", "*:tool * * ignore\n* * /held/ ignore\nalice pids alice", func(r rig) {
		r.expectPids(r.run(0, "actor", "exec", r.program("tool"), "seteuid", strconv.Itoa(alice)), "/")
		for cgroup, want := range map[string]string{"/held": "/held", "/held/below": "/held/below", "/held-not": "/alice"} {
			actor := guest.StartActor(r.t, exec.Command("actor", "await-input", "seteuid", strconv.Itoa(alice)))
			putIn(r.t, actor.PID, cgroup)
			actor.Resume()
			r.expectPids(actor.Ready(), want)
		}
	})
	r.with("ignore_rt", "* * * ignore_rt\nalice pids alice", func(r rig) {
		r.expectPids(r.run(0, "actor", "real-time", "seteuid", strconv.Itoa(alice)), "/")
		r.expectPids(r.run(0, "actor", "seteuid", strconv.Itoa(alice)), "/alice")
	})
	r.with("leave", "alice pids alice", func(r rig) {
		for cgroup, want := range map[string]string{"/docker/abc": "/docker/abc", "/mine/docker": "/alice"} {
			actor := guest.StartActor(r.t, exec.Command("actor", "await-input", "seteuid", strconv.Itoa(alice)))
			putIn(r.t, actor.PID, cgroup)
			actor.Resume()
			r.expectPids(actor.Ready(), want)
		}
	})
	r.with("inherit", "*:make pids build inherit\n*:ninja pids plain\nalice pids rest", func(r rig) {
		compiler := r.program("cc")
		family := func(parent string) (int, int) {
			actor := guest.StartActor(r.t, guest.As(alice, r.program(parent), "child", "exec", compiler))
			return actor.Ready(), actor.Ready()
		}
		makeA, makeB := family("make")
		ninjaA, ninjaB := family("ninja")
		r.expectPids(makeA, "/build")
		r.expectPids(makeB, "/build")
		r.expectPids(max(ninjaA, ninjaB), "/rest")

		r.use("*:make pids moved inherit\n*:ninja pids adopted/%P inherit\nalice pids rest")
		r.expectPids(makeA, "/moved")
		r.expectPids(makeB, "/moved")
		r.expectPids(max(ninjaA, ninjaB), fmt.Sprint("/adopted/", min(ninjaA, ninjaB)))

		r.use("*:make pids moved\nalice pids rest")
		r.expectPids(max(makeA, makeB), "/rest")
	})
}

func putIn(t *testing.T, pid int, cgroup string) {
	t.Helper()
	dir := guest.CgroupDir("pids", cgroup)
	guest.Must(t, os.MkdirAll(dir, 0o755))
	guest.Write(t, filepath.Join(dir, "cgroup.procs"), strconv.Itoa(pid))
}

func accountsThatChange(r rig) {
	r.with("an account appears", "", func(r rig) {
		pid := r.run(carol, "actor")
		if ds := r.reload("carol pids carol"); !strings.Contains(ds.String(), `:1:1: warning: user "carol": no such account`) {
			r.t.Errorf("the reload said %q", ds)
		}
		r.expectPids(pid, "/")
		guest.AddUser(r.t, "carol", carol)
		guest.WaitInCgroup(r.t, pid, "pids", "/carol")
	})
	r.with("a member joins", "", func(r rig) {
		guest.AddGroup(r.t, "crew", 3100)
		r.use("@crew pids crew")
		pid := r.run(bob, "actor")
		r.expectPids(pid, "/")
		guest.AddGroup(r.t, "crew", 3100, "bob")
		guest.WaitInCgroup(r.t, pid, "pids", "/crew")
		r.expectPids(r.run(bob, "actor"), "/crew")
	})
	r.with("a first exec by a member", "", func(r rig) {
		guest.AddUser(r.t, "dora", 2200)
		guest.AddGroup(r.t, "crew", 3100, "dora")
		r.use("@crew:launcher pids crew")
		// The launcher is long gone when the kernel learns the user's groups.
		r.expectPids(r.run(2200, r.program("launcher"), "daemonize", "exec", r.program("unmatched")), "/crew")
	})
}

func templates(r rig) {
	r.with("all six", "alice pids t/%u-%U/%g-%G/%p/%P\nbob pids \\%u/`%U\n2999 pids t/%u/%g", func(r rig) {
		pid := r.run(alice, r.program("tool"))
		r.expectPids(pid, fmt.Sprint("/t/alice-2001/alice-2001/tool/", pid))
		r.expectPids(r.run(bob, "actor"), "/%u/%U")
		r.expectPids(r.run(2999, "actor"), "/t/2999/2999")
	})
	r.with("hostile names", "alice pids p/%p\nbob pids %p", func(r rig) {
		for name, want := range map[string]string{"cgroup.procs": "_cgroup.procs", "tasks": "_tasks", "pids.max": "_pids.max", "a\nb\xff": "a_b_"} {
			r.expectPids(r.run(alice, r.program(name)), "/p/"+want)
		}
		r.expectPids(r.run(bob, r.program("machine.slice")), "/_machine.slice")
	})
}
