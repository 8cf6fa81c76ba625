package daemon

import (
	"strings"
	"testing"
)

func TestCgredOptions(t *testing.T) {
	for options, want := range map[string]cgredSettings{
		"-v --nolog":                      {},
		"-vv --verbose -f /log -gcgred":   {debug: true, logFile: "/log", socketGroup: "cgred"},
		"--logfile=/a=b -d --socket-user": {debug: true, logFile: "/a=b"},
	} {
		var got cgredSettings
		if got.readOptions(strings.Fields(options)); got != want {
			t.Errorf("%s: got %+v", options, got)
		}
	}
}
