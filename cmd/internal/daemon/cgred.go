package daemon

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"

	"corral/rules"
	"corral/rules/source"
)

// Where distributions keep the settings of libcgroup's two services. A later file wins.
var (
	cgredDefaults    = []string{"/etc/cgred.conf", "/etc/sysconfig/cgred.conf", "/etc/sysconfig/cgred", "/etc/default/cgred"}
	cgconfigDefaults = []string{"/etc/sysconfig/cgconfig", "/etc/default/cgconfig"}
)

// cgredSettings is what still means something in those files.
type cgredSettings struct {
	// rulesFile is "" for the default.
	rulesFile, logFile      string
	socketUser, socketGroup string
	debug                   bool
}

// readCgred notes what it leaves out.
func readCgred(ds *source.Diagnostics) (c cgredSettings) {
	for _, path := range slices.Concat(cgredDefaults, cgconfigDefaults) {
		if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
			continue
		}
		at := source.Position{File: path}
		for line := range strings.Lines(source.Read(path, ds).Text) {
			at.Line++
			line, _, _ = strings.Cut(line, "#")
			name, value, _ := strings.Cut(strings.TrimPrefix(strings.TrimSpace(line), "export "), "=")
			c.assign(name, strings.Trim(value, `"'`), at, ds)
		}
	}
	if c.rulesFile == rules.DefaultPaths[0] {
		c.rulesFile = ""
	}
	return c
}

func (c *cgredSettings) assign(name, value string, at source.Position, ds *source.Diagnostics) {
	switch name {
	case "CONFIG_FILE":
		if slices.Contains(cgredDefaults, at.File) {
			c.rulesFile = value
		}
	case "LOG_FILE":
		c.logFile = value
	case "SOCKET_USER":
		c.socketUser = value
	case "SOCKET_GROUP":
		c.socketGroup = value
	case "OPTIONS", "LOG":
		c.readOptions(strings.Fields(value))
	case "CREATE_DEFAULT":
		if value == "yes" {
			ds.Notef(at, "CREATE_DEFAULT is ignored: processes that no rule matches stay where they are")
		}
	}
}

// readOptions takes flags of cgrulesengd.
func (c *cgredSettings) readOptions(words []string) {
	values := map[string]*string{
		"-f": &c.logFile, "--logfile": &c.logFile, "-u": &c.socketUser, "--socket-user": &c.socketUser, "-g": &c.socketGroup, "--socket-group": &c.socketGroup,
	}
	const verbosityOfDebug = 3
	verbosity := 0
	for i := 0; i < len(words); i++ {
		flag, value, joined := strings.Cut(words[i], "=")
		if len(flag) > 2 && values[flag[:2]] != nil {
			flag, value, joined = flag[:2], words[i][2:], true
		}
		switch target := values[flag]; {
		case target != nil && joined:
			*target = value
		case target != nil && i+1 < len(words):
			i++
			*target = words[i]
		case flag == "-d", flag == "--debug":
			verbosity += verbosityOfDebug
		case flag == "--verbose":
			verbosity++
		case strings.TrimRight(flag, "v") == "-":
			verbosity += len(flag) - 1
		}
	}
	c.debug = c.debug || verbosity >= verbosityOfDebug
}
