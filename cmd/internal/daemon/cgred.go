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

// Cgred is what still means something in those files.
type Cgred struct {
	// RulesFile is "" for the default.
	RulesFile, LogFile      string
	SocketUser, SocketGroup string
	Debug                   bool
}

// ReadCgred notes what it leaves out.
func ReadCgred(ds *source.Diagnostics) (c Cgred) {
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
	if c.RulesFile == rules.DefaultPaths[0] {
		c.RulesFile = ""
	}
	return c
}

func (c *Cgred) assign(name, value string, at source.Position, ds *source.Diagnostics) {
	switch name {
	case "CONFIG_FILE":
		if slices.Contains(cgredDefaults, at.File) {
			c.RulesFile = value
		}
	case "LOG_FILE":
		c.LogFile = value
	case "SOCKET_USER":
		c.SocketUser = value
	case "SOCKET_GROUP":
		c.SocketGroup = value
	case "OPTIONS", "LOG":
		c.readOptions(strings.Fields(value))
	case "CREATE_DEFAULT":
		if value == "yes" {
			ds.Notef(at, "CREATE_DEFAULT is ignored: processes that no rule matches stay where they are")
		}
	}
}

// readOptions takes flags of cgrulesengd.
func (c *Cgred) readOptions(words []string) {
	values := map[string]*string{
		"-f": &c.LogFile, "--logfile": &c.LogFile, "-u": &c.SocketUser, "--socket-user": &c.SocketUser, "-g": &c.SocketGroup, "--socket-group": &c.SocketGroup,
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
	c.Debug = c.Debug || verbosity >= verbosityOfDebug
}
