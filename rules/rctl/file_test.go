package rctl

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"corral/rules/source"
)

const cleanFile = `# Limits
user:build.bot:maxproc:deny=100 # a note

user:ops@example.org:memoryuse:log=1g
user:CORP\ops:openfiles:deny=1k/process
user:rené:nthr:deny=9
jail:system.slice/web.service:pcpu:deny=50
`

const normalForm = `user:build.bot:maxproc:deny=100
user:ops@example.org:memoryuse:log=1073741824
user:CORP\ops:openfiles:deny=1024/process
user:rené:nthr:deny=9
jail:system.slice/web.service:pcpu:deny=50
`

func parseBytes(data []byte) ([]FileRule, source.Diagnostics) {
	var ds source.Diagnostics
	rules := ParseFiles([]source.File{source.Decode("rctl.conf", data, &ds)}, users, &ds).Limits
	ds.Sort()
	return rules, ds
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	replaced := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(cleanFile) }
	utf16 := func(order unicode.Endianness) string {
		text, _ := unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(replaced("\n", "\r\n"))
		return text
	}
	for name, text := range map[string]string{
		"clean":               cleanFile,
		"CRLF":                replaced("\n", "\r\n"),
		"CR":                  replaced("\n", "\r"),
		"byte-order mark":     "\ufeff" + cleanFile,
		"UTF-16LE":            utf16(unicode.LittleEndian),
		"UTF-16BE":            utf16(unicode.BigEndian),
		"Latin-1 in comments": replaced("note", "caf\xe9", "Limits", "Gr\xf6\xdfe"),
		"no final newline":    strings.TrimSpace(cleanFile),
		"tabs":                replaced(" ", "\t", "\n", "\t\n\t"),
		"non-breaking spaces": replaced(" ", "\u00a0", "\n", "\u00a0\n\u00a0"),
		"upper case":          replaced("user:", "USER:", "deny", "Deny", "maxproc", "MAXPROC", "/process", "/Process"),
		"comment with no gap": replaced(" # a", "#a"),
	} {
		rules, ds := parseBytes([]byte(text))
		if got := Format(rules); got != normalForm || len(ds) > 0 || rules[4].Position.Line != 7 {
			t.Errorf("%s: got\n%s%s", name, got, ds)
		}
	}
}

func TestEveryProblemIsReportedWithItsPlace(t *testing.T) {
	rules, ds := parseBytes([]byte(`user:rené:maxprocs:deny=1
  user:joe:memoryuse:deny=1 g
user:gone:maxproc:deny=1
user:gone:maxproc:deny=x1
user:unreachable:maxproc:deny=1
jail:a:cputime:deny=1
jail:a:wallclock:sigterm=5m
jail:a:nthr:deny=1
jail:a:nthr:deny=2
process:9:nthr:log=2
`))
	want := []string{
		`1:11: unknown resource "maxprocs"; did you mean "maxproc"?`,
		`2:29: "g" follows the rule`,
		`3:6: warning: unknown user "gone"`,
		`4:6: warning: unknown user "gone"`,
		`4:24: invalid numeric value 'x1'`,
		`5:6: cannot look up user "unreachable": the directory server is down`,
		`6:16: cputime cannot be denied`,
		`9:1: warning: this rule replaces the one at rctl.conf:8`,
		`10:1: warning: a pid in a file`,
	}
	if len(ds) != len(want) {
		t.Fatalf("got:\n%s", ds)
	}
	for i, d := range ds {
		if !strings.HasPrefix(d.String(), "rctl.conf:"+want[i]) {
			t.Errorf("got %s, want %s", d, want[i])
		}
	}
	if got, want := Format(rules), "jail:a:wallclock:sigterm=300\njail:a:nthr:deny=2\nprocess:9:nthr:log=2\n"; got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestRuleCountIsBounded(t *testing.T) {
	var text strings.Builder
	for i := range MaxRules {
		fmt.Fprintf(&text, "j:%d:nthr:log=1\n", i)
	}
	if rules, ds := parseBytes([]byte(text.String())); len(rules) != MaxRules || len(ds) > 0 {
		t.Errorf("at the limit: %d rules\n%s", len(rules), ds)
	}
	if _, ds := parseBytes([]byte(text.String() + "j:x:nthr:log=1\n")); ds.String() != "rctl.conf:65537: more than 65536 rules\n" {
		t.Errorf("past the limit: %s", ds)
	}
}
