package daemon

import (
	"strings"
	"testing"
)

func TestCgredOptions(t *testing.T) {
	for options, want := range map[string]Cgred{
		"-v --nolog":                      {},
		"-vv --verbose -f /log -gcgred":   {Debug: true, LogFile: "/log", SocketGroup: "cgred"},
		"--logfile=/a=b -d --socket-user": {Debug: true, LogFile: "/a=b"},
	} {
		var got Cgred
		if got.readOptions(strings.Fields(options)); got != want {
			t.Errorf("%s: got %+v", options, got)
		}
	}
}
