package daemon

import (
	"os"
	"path/filepath"
	"strings"

	"corral/rules/source"
)

// WarnOfPAM points out each use of libcgroup's PAM module. PAM fails a login on a module that is
// missing, unless its line is optional.
func WarnOfPAM(ds *source.Diagnostics) {
	paths, _ := filepath.Glob("/etc/pam.d/*")
	for _, path := range append(paths, "/etc/pam.conf") {
		text, _ := os.ReadFile(path)
		at := source.Position{File: path}
		for line := range strings.Lines(string(text)) {
			at.Line++
			if line, _, _ = strings.Cut(line, "#"); strings.Contains(line, "pam_cgroup.so") {
				ds.Warnf(at, "remove this line: Corral needs no pam_cgroup.so, and once that module is gone the line can lock people out")
			}
		}
	}
}
