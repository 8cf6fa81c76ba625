package eventlog

import (
	"strconv"
	"strings"
	"unicode"
)

// Quote keeps a name that a user chose from forging a field or a line, or steering a terminal.
// An ordinary name is unchanged.
func Quote(name string) string {
	odd := func(r rune) bool { return r == ' ' || r == '"' || r == unicode.ReplacementChar || !unicode.IsPrint(r) }
	if strings.ContainsFunc(name, odd) {
		return strconv.Quote(name)
	}
	return name
}
