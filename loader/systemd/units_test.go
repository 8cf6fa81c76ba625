package systemd

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"corral/rules"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

func parse(t *testing.T, rulesText, configText string) (rules.Set, *cgconfig.Config) {
	t.Helper()
	var ds source.Diagnostics
	set := rules.Parse([]source.File{{Path: "rules", Text: rulesText}}, &ds)
	config := cgconfig.Parse([]source.File{{Path: "config", Text: configText}}, &ds)
	if ds.Has(source.Error) {
		t.Fatal(ds)
	}
	return set, config
}

func wantLines(t *testing.T, l limits, want string) {
	t.Helper()
	if got := strings.Join(l.lines(), "; "); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestLocate(t *testing.T) {
	for cgroup, want := range map[string]Place{
		"/":                                     {Cgroup: "/"},
		"/students/a.service":                   {Cgroup: "/students/a.service"},
		"/system.slice":                         {Cgroup: "/system.slice"},
		"/a.slice/_cpu.service/corral.pause1":   {"/a.slice/_cpu.service", "cpu.service", "/a.slice/_cpu.service", ""},
		"/batch/corral.sandbox.7/corral.pause1": {Cgroup: "/batch", Sandbox: "/batch/corral.sandbox.7"},
		"/system.slice/corral.service":          {"/system.slice/corral.service", "corral.service", "/system.slice/corral.service", ""},
		"/u.slice/user@1.service/x.scope":       {"/u.slice/user@1.service/x.scope", "user@1.service", "/u.slice/user@1.service", ""},
	} {
		if got := Locate(cgroup); got != want {
			t.Errorf("%s is %+v", cgroup, got)
		}
	}
	for _, unit := range []string{"user@1000.service", `a\x2db_c.mount`, "1.scope"} {
		if got := unitAt(objectOf(unit)); got != unit {
			t.Errorf("%s came back as %s", unit, got)
		}
	}
}

const everySetting = `template s/%u {
	cpu { cpu.shares = 512; cpu.cfs_quota_us = 12345; cpu.cfs_period_us = 50000; } cpuset { cpuset.cpus = "0-2,9"; }
	memory { memory.limit_in_bytes = 1G; memory.memsw.limit_in_bytes = 1G; memory.high = max; } pids { pids.max = 70; }
	io { io.max = "8:0 rbps=4096 wiops=max"; io.weight = "default 50"; }
}
group s/bob { pids { pids.max = 5; } }
group s { pids { pids.max = 60; } cpu { cpu.shares = 100; } }`

func TestASliceGetsTheTemplateOrTheUsersOwnGroup(t *testing.T) {
	set, config := parse(t, "* cpu s/%u slice", everySetting)
	ann := newTree(config).forSlice(set[0], rules.Values{User: "ann"})
	wantLines(t, ann, "CPUWeight=50; CPUQuota=24.69%; CPUQuotaPeriodSec=50000us; AllowedCPUs=; AllowedCPUs=0 1 2 9; MemoryMax=1073741824; "+
		"MemorySwapMax=0; TasksMax=70; IOWeight=50; IOReadBandwidthMax=; IOReadBandwidthMax=/dev/block/8:0 4096")
	wantLines(t, newTree(config).forSlice(set[0], rules.Values{User: "bob"}), "TasksMax=5")

	fromFile, fromBus := limits{}, properties{}
	fromFile.read((&dropIns{}).text("a.slice", ann))
	for p, value := range ann {
		for _, assignment := range p.toBus(value) {
			fromBus[assignment.Name] = assignment.Value
		}
	}
	if !reflect.DeepEqual(fromFile, ann) || !reflect.DeepEqual(limitsOf(fromBus), ann) {
		t.Errorf("read back as %v from a file and %v from the bus", fromFile, limitsOf(fromBus))
	}
}

func TestABoundHasTheTightestCeilingsOnThePath(t *testing.T) {
	_, config := parse(t, "", everySetting)
	ceilings := newTree(config).ceilingsOver("s/%u", "s/ann").forCgroup()
	if ceilings.Tasks != 60 || ceilings.CPUPercent != 25 || ceilings.MemoryMax != 1<<30 || ceilings.SwapMax != 1 || ceilings.IO[0].ReadBPS != 4096 {
		t.Errorf("%+v", ceilings)
	}
	wantLines(t, newTree(config).ceilingsOver("s", "s"), "TasksMax=60")
}

func TestOnlyWhatIsTighterThanTheAdministratorsFilesIsSet(t *testing.T) {
	etc, lib := t.TempDir(), t.TempDir()
	for file, text := range map[string]string{
		lib + "/user-.slice.d/10-defaults.conf": "TasksMax=10\nCPUQuota=5%",
		etc + "/user-.slice.d/10-defaults.conf": "TasksMax=33%\nMemoryMax=0.5G\nCPUWeight=20",
		lib + "/slice.d/20-all.conf":            "AllowedCPUs=1-4\nCPUQuota=50%",
		etc + "/user-7.slice.d/30-own.conf":     "CPUWeight=\nMemorySwapMax=nonsense",
		etc + "/user-7.slice.d/" + dropInName:   "TasksMax=1",
		etc + "/user-8.slice.d/30-own.conf":     "TasksMax=1",
	} {
		if err := replaceFile(file, []byte("[Slice]\n"+text+"\n")); err != nil {
			t.Fatal(err)
		}
	}
	base := limits{}
	for _, file := range filesOf([]string{etc, lib}, "user-7.slice") {
		text, _ := os.ReadFile(filepath.Clean(file))
		base.read(text)
	}
	_, config := parse(t, "", everySetting)
	wantLines(t, newTree(config).at("s/%u", "s/ann").beyond(base), "CPUWeight=50; CPUQuota=24.69%; CPUQuotaPeriodSec=50000us; AllowedCPUs=; "+
		"AllowedCPUs=1 2; MemorySwapMax=0; TasksMax=70; IOWeight=50; IOReadBandwidthMax=; IOReadBandwidthMax=/dev/block/8:0 4096")
}

func TestLintSaysWhatASliceCannotHave(t *testing.T) {
	set, config := parse(t, "@students cpu s/%u slice\nann cpu t/%u",
		"group s { cpu { cpu.shares = 9; } memory { memory.max = 1k; } }\ntemplate s/%u { memory { memory.oom.group = 1; } }\ngroup t { pids { pids.max = 1; } }")
	var ds source.Diagnostics
	Lint(set, config, true, &ds)
	if len(ds) != 2 || !strings.Contains(ds[0].String(), `config:2:26: warning: memory.oom.group = "1" does not apply to a systemd slice`) ||
		!strings.HasSuffix(ds[1].Cause, "is loginclass:students:pcpu:deny=PERCENT and loginclass:students:memoryuse:deny=1024") {
		t.Error(ds)
	}
}

func TestADropInRestatesTheLegacySettingsThatItWouldCancel(t *testing.T) {
	const legacy = "[Slice]\nMemoryLimit=200\nCPUShares=512\nBlockIOWeight=250\nBlockIOReadBandwidth=/dev/block/8:0 5K\n"
	for _, c := range []struct{ files, wanted, want string }{
		{legacy, "TasksMax=5\nCPUQuota=5%", "CPUQuota=5%; TasksMax=5"},
		{legacy, "MemoryHigh=900", "MemoryHigh=900; MemoryMax=200"},
		{legacy, "MemoryMax=900", ""},
		{legacy, "MemoryMax=100\nCPUWeight=70", "MemoryMax=100"},
		{legacy, "IOWriteIOPSMax=/dev/block/8:16 9", "IOWeight=50; IOReadBandwidthMax=; IOReadBandwidthMax=/dev/block/8:0 5000; IOWriteIOPSMax=; IOWriteIOPSMax=/dev/block/8:16 9"},
		{legacy + "MemoryLow=1\n", "MemoryHigh=900", "MemoryHigh=900"},
	} {
		wanted := limits{}
		wanted.read([]byte("[Slice]\n" + c.wanted + "\n"))
		wantLines(t, readSettings([]byte(c.files)).tightenedBy(wanted), c.want)
	}
}

func TestAScopeIsNamedForItsOrigin(t *testing.T) {
	for _, unit := range []string{"", "php8.2-fpm.service", "sshd@3-10.0.0.1:22.service", strings.Repeat("x", 240) + ".scope"} {
		name := origin{Place{Unit: unit}, 0xabc}.newScopeName(7)
		if !isOwnScope(name) || originOfScope(name) != 0xabc || len(name) > 255 || strings.Contains(name, "@") {
			t.Errorf("%s gives %s", unit, name)
		}
	}
	if id := originOfScope("corral-user-7-0a1b2c3d.scope"); id != 0 {
		t.Errorf("a scope that names no unit is from %d", id)
	}
}
