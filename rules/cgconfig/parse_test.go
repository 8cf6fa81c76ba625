package cgconfig

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"unicode/utf16"

	"corral/rules/source"
)

// load parses text as the file f; others holds the controller files by path.
func load(text string, others map[string]string) (*Config, source.Diagnostics) {
	var ds source.Diagnostics
	read := func(path string, ds *source.Diagnostics) source.File {
		if _, found := others[path]; !found {
			ds.Errorf(source.Position{File: path}, "cannot read: absent")
		}
		return source.Decode(path, []byte(others[path]), ds)
	}
	config := parse([]source.File{source.Decode("f", []byte(text), &ds)}, read, &ds)
	return config, ds
}

func mustLoad(t *testing.T, text string) *Config {
	t.Helper()
	config, ds := load(text, nil)
	if len(ds) > 0 {
		t.Fatalf("%s", ds)
	}
	return config
}

func oneLine(c *Config) string { return strings.Join(strings.Fields(c.String()), " ") }

func wantDiagnostics(t *testing.T, ds source.Diagnostics, patterns ...string) {
	t.Helper()
	ds.Sort()
	matches := len(ds) == len(patterns)
	for i := 0; matches && i < len(ds); i++ {
		matches = regexp.MustCompile(patterns[i]).MatchString(ds[i].String())
	}
	if !matches {
		t.Errorf("got:\n%swant:\n%s", ds, strings.Join(patterns, "\n"))
	}
}

func TestBlocks(t *testing.T) {
	for text, want := range map[string]string{
		"": "",
		"* old comment\ngroup /a//b/ { # why\n cpu{cpu.shares=5;} };":                                                            "group a/b { cpu { cpu.shares = 5; } }",
		"group . { cpu { } } group default { }":                                                                                  `group . { cpu { } } group "default" { }`,
		"GROUP Web { CPU { CPU.Shares = 5; } HugeTLB { hugetlb.2mb.max = 0; } }":                                                 "group Web { cpu { cpu.shares = 5; } hugetlb { hugetlb.2MB.max = 0; } }",
		"group a { cpu { } perm { task { uid = 0; gid = admin; } } }":                                                            `group a { perm { task { uid = 0; gid = "admin"; } } cpu { } }`,
		`group a { perm { admin { UID = CORP\j.doe; gid = ops@corp.example; dperm = 0750; } task { tgid = "domain users"; } } }`: `group a { perm { task { gid = "domain users"; } admin { uid = CORP\j.doe; gid = ops@corp.example; dperm = 750; } } }`,
		`group a { io { io.max = "8:0 rbps=1"; io.max = "8:16 rbps=2"; } }`:                                                      `group a { io { io.max = "8:0 rbps=1"; io.max = "8:16 rbps=2"; } }`,
		"group a { devices { devices.allow = \"c 1:3 rw\nc 1:5 r\"; } }":                                                         `group a { devices { devices.allow = "c 1:3 rw c 1:5 r"; } }`,
		`mount { cpu = /cg/c/; "cpuacct,nodev" = /cg/c; "name=Jobs" = /cg/j; }`:                                                  `mount { cpu,cpuacct,nodev = /cg/c; "name=Jobs" = /cg/j; }`,
		"group a { perm { task { uid = x; } } } template %u { } default { perm { task { uid = y; gid = z; } } }":                 "group a { perm { task { uid = x; gid = z; } } } template %u { }",
		"group a { cpu { } pids { } } namespace { cpu = n; }":                                                                    "group n/a { cpu { } } group a { pids { } }",
		"systemd { slice = a.slice; scope = b.scope; SetDefault = Yes; pid = 7; }":                                               "systemd { slice = a.slice; scope = b.scope; setdefault = yes; pid = 7; }",
	} {
		config := mustLoad(t, text)
		if got := oneLine(config); got != want {
			t.Errorf("%s\ngot  %s\nwant %s", text, got, want)
		}
		if again := mustLoad(t, config.String()).String(); again != config.String() {
			t.Errorf("%s\nthe normal form changes to\n%s", config, again)
		}
	}
}

func TestClassLines(t *testing.T) {
	config, ds := load("# top\nmount /cg cpu, cpuacct name=x\nCPU\tcpu.conf\npids /p.conf\n", map[string]string{
		"cpu.conf": "gold cpu.shares = 2048 tuid=ann tgid =ops CUID= bob cgid=db.\nplain\n",
		"/p.conf":  "gold pids.max=9",
	})
	wantDiagnostics(t, ds)
	want := `mount { "cpu,cpuacct,name=x" = /cg; } ` +
		"group gold { perm { task { uid = ann; gid = ops; } admin { uid = bob; gid = db.; } } cpu { cpu.shares = 2048; } } " +
		"group plain { cpu { } } group gold { pids { pids.max = 9; } }"
	if got := oneLine(config); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}

	_, ds = load("mount /cg\ncpu gone.conf\ncpux c\ncpu c\nmount cg cpu\n", map[string]string{"c": "a cpu.shares\ncpu.shares=1\n"})
	wantDiagnostics(t, ds, `^f:1:1: mount needs`, `^f:2:5: gone.conf: cannot read`, `^f:3:1: unknown controller "cpux"; did you mean "cpu"`,
		`^f:5:1: .*not an absolute path`, `^c:1:3: expected option=value`, `^c:2:1: expected the name of a class`)
}

func TestEveryErrorIsReportedOnce(t *testing.T) {
	_, ds := load(`grop a { cpu { } }
group b {
	cpu { cpu.shares = 5
	      cpu.max = 1000 2000;
	      cpu.weight = heavy;
	      cpu.idle = ; }
	memroy { memory.max = 1XB; }
	pids.max = 5;
	perm { task { fperm = 99; uid = %u; } owner { } }
group ../c { io { io.max = "sda rbps=1"; ../x = 1; } }
group d { devices { devices.allow = "c 1:3 rw;
	devices.deny = "z"; } }
systemd { slice = a; }
mount { cpu = /m; pids = /m; } namespace { cpu = x; pids = y; }
group corral.hold { }
`, nil)
	wantDiagnostics(t, ds,
		`^f:1:1: .*did you mean "group"`, `^f:2:1: the } that closes "group b" is missing`, `^f:3:21: missing ; after`,
		`^f:4:23: .*needs quotes`, `^f:5:8: cpu.weight = "heavy": invalid value`, `^f:6:17: cpu.idle has no value`,
		`^f:7:2: .*did you mean "memory"`, `^f:7:11: memory.max = "1XB": invalid value`, `^f:8:2: .*controller's block`,
		`^f:9:16: .*octal`, `^f:9:28: .*placeholders`, `^f:9:40: expected task or admin`,
		`^f:10:7: .*climbs`, `^f:10:19: .*MAJOR:MINOR`, `^f:10:42: .*not the name of a setting`,
		`^f:11:37: the closing quote is missing`, `^f:12:2: .*invalid value`, `^f:13:11: .*\.slice`,
		`^f:14:53: .*same namespace`, `^f:15:7: .*reserved`)
}

func TestNothingIsSkippedInSilence(t *testing.T) {
	_, ds := load(`group a { memory {
	memory.failcnt = 3;
	memory.max = "";
	cgroup.kill = 1;
	memory.high = 1G;
	memory.high = 2G; }
	perm { task { user = x; } } }`, nil)
	wantDiagnostics(t, ds, `^f:2:2: warning: .*counter`, `^f:3:2: warning: .*empty`, `^f:4:2: warning: .*action`,
		`^f:6:2: warning: .*replaces the value at f:5`, `^f:7:16: warning: unknown key "user"`)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	for _, clean := range []string{
		"# note\ngroup a {\n cpu {\n  cpu.max = \"1000 2000\";\n }\n}\n",
		"# note\nmount /cg cpu\na cpu.shares = 5 tuid=x\n",
	} {
		wide := []byte{0xff, 0xfe}
		for _, unit := range utf16.Encode([]rune(clean)) {
			wide = append(wide, byte(unit), byte(unit>>8))
		}
		for name, text := range map[string]string{
			"CRLF":             strings.ReplaceAll(clean, "\n", "\r\n"),
			"byte-order mark":  "\ufeff" + clean,
			"UTF-16":           string(wide),
			"Latin-1 comment":  strings.Replace(clean, "note", "caf\xe9 \"{", 1),
			"no final newline": strings.TrimSpace(clean),
			"tabs":             strings.ReplaceAll(clean, " = ", "\t=\t"),
			"no-break spaces":  strings.ReplaceAll(clean, " ", "\u00a0"),
			"upper case":       strings.NewReplacer("group", "GROUP", "cpu", "CPU", "mount", "Mount", "tuid", "TUID").Replace(clean),
		} {
			if got, want := mustLoad(t, text).String(), mustLoad(t, clean).String(); got != want {
				t.Errorf("%s: got\n%swant\n%s", name, got, want)
			}
		}
	}
}

func TestLimits(t *testing.T) {
	var text strings.Builder
	for i := range maxGroups {
		fmt.Fprintf(&text, "group g%d { cpu { cpu.shares = 5; } }\n", i)
	}
	_, ds := load(text.String()+"group more { }\ngroup most { }", nil)
	wantDiagnostics(t, ds, `^f:50001:1: more than 50000 groups`)

	if _, ds = load(strings.Repeat("group a { = }\n", 5*maxErrors), nil); len(ds) != maxErrors {
		t.Errorf("%d diagnostics, want %d", len(ds), maxErrors)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("mount /cg cpu name=x\ncpu c\n", "a cpu.shares = 5 tuid=x cgid=y.\n")
	f.Add(`mount { "cpu,nodev" = /c; } namespace { cpu = n; } default { perm { admin { uid = 0; dperm = 755; } } }
		systemd { slice = a-b.slice; scope = s.scope; setdefault = yes; }
		template u/%u { memory { memory.limit_in_bytes = 1G; memory.memsw.limit_in_bytes = 2G; } }
		group g { io { io.max = "8:0 rbps=1"; io.weight = 5; } cpuset { cpuset.cpus = 0-3,5; } cpu { cpu.max = "max 1000"; }
			devices { devices.deny = a; devices.allow = "c 1:* rw"; } }`, "")
	f.Fuzz(func(t *testing.T, text, classes string) {
		config, ds := load(text, map[string]string{"c": classes})
		for _, d := range ds {
			if strings.Contains(d.Cause, "\n") {
				t.Errorf("a message of several lines: %q", d.Cause)
			}
		}
		if ds.Has(source.Error) {
			return
		}
		config.Check(true, fakeAccounts{}, &ds)
		config.Check(false, fakeAccounts{}, &ds)
		config.CheckDestinations([]Destination{{Controllers: []string{"*"}, Pattern: "u/%u"}}, true, &ds)
		again, ds := load(config.String(), nil)
		if ds.Has(source.Error) || again.String() != config.String() {
			t.Errorf("the normal form\n%s\nparses as\n%s\n%s", config, again, ds)
		}
	})
}
