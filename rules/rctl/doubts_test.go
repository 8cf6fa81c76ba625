package rctl

import (
	"strings"
	"testing"
)

func TestExemptionsAndRanges(t *testing.T) {
	for text, want := range map[string]string{
		"u:7:MAXPROC:Exempt":               "user:7:maxproc:exempt",
		"j:web:maxproc:exempt":             "jail:web:maxproc:exempt",
		"l:staff:cputime:exempt":           "loginclass:staff:cputime:exempt",
		"l:1000-60000:nthr:deny=1k/user":   "loginclass:1000-60000:nthr:deny=1024/user",
		"l:dev-2:nthr:deny=1":              "loginclass:dev-2:nthr:deny=1",
		"u:7:maxproc:exempt=5":             "exempt takes no amount",
		"u:7:maxproc:exempt/user":          "exempt takes no amount",
		"p:7:maxproc:exempt":               "only a user, a login class or a jail",
		"l:2000-1000:maxproc:deny=1":       "ends before it begins",
		"l:1000-:maxproc:deny=1":           "FIRST-LAST",
		"l:1000-4294967296:maxproc:deny=1": "FIRST-LAST",
	} {
		rule, err := ParseRule(text, nil)
		if err == nil && rule.String() != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, %v; want %s", text, rule, err, want)
		}
	}
}

func TestDoubts(t *testing.T) {
	for text, want := range map[string]string{
		"u:7:memoryuse:deny=4096":        "too small to run anything; the amount is in bytes",
		"u:7:openfiles:sigkill=2":        "too small to run anything",
		"l:default:maxproc:deny=99/user": "covers system accounts",
		"l:1-60000:maxproc:deny=99/user": "covers system accounts",
		"j:0:writebps:throttle=1m":       "covers system accounts",
		"u:7:memoryuse:log=4096":         "",
		"u:7:swapuse:deny=0":             "",
		"l:default:maxproc:exempt":       "",
		"l:1000-2000:maxproc:deny=99":    "",
	} {
		rule, err := ParseRule(text, nil)
		if got := strings.Join(rule.Doubts(), "\n"); err != nil || !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s: got %q, %v; want %q", text, got, err, want)
		}
	}
}
