package source

import (
	"bytes"
	"strings"
	"unicode"
	"unicode/utf8"

	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Limits on one file.
const (
	MaxFileBytes = 16 << 20
	MaxLineBytes = 16 << 10
)

// File is decoded text: lines end in \n alone, and every kind of blank is a space or a tab.
// Outside comments it is UTF-8 without control characters.
type File struct {
	Path string
	Text string
}

// Decode undoes what editors do to a file. A line that cannot be read is reported and left
// empty, so that later lines keep their numbers.
func Decode(path string, data []byte, ds *Diagnostics) File {
	data, _, err := transform.Bytes(utf.BOMOverride(transform.Nop), data)
	if err != nil {
		ds.Errorf(Position{File: path}, "cannot decode UTF-16: %v", err)
		return File{Path: path}
	}
	if bytes.IndexByte(data, 0) >= 0 {
		ds.Errorf(Position{File: path}, "not a text file (it has NUL bytes); save it as UTF-8")
		return File{Path: path}
	}
	lines := strings.Split(lineEnds.Replace(string(data)), "\n")
	for i, line := range lines {
		lines[i] = cleanLine(Position{File: path, Line: i + 1}, line, ds)
	}
	return File{Path: path, Text: strings.Join(lines, "\n")}
}

var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

func cleanLine(at Position, line string, ds *Diagnostics) string {
	if len(line) > MaxLineBytes {
		ds.Errorf(at, "line is longer than %d bytes", MaxLineBytes)
		return ""
	}
	if !strings.ContainsFunc(line, func(r rune) bool { return r > '~' || r < ' ' && r != '\t' }) {
		return line
	}
	var out strings.Builder
	out.Grow(len(line))
	quoted := false
	for i, r := range line {
		at.Column++
		switch {
		case r == '#' && !quoted:
			return out.String() + line[i:]
		case r == utf8.RuneError:
			ds.Errorf(at, "byte 0x%02x is not UTF-8, and its code page is unknown; save the file as UTF-8", line[i])
			return ""
		case r == '\t':
			out.WriteByte('\t')
		case unicode.IsSpace(r):
			out.WriteByte(' ')
		case r == '\x1a', unicode.Is(unicode.Cf, r):
			// Invisible: the DOS end-of-file mark, byte-order marks, zero-width spaces.
			at.Column--
		case unicode.IsControl(r):
			ds.Errorf(at, "control character %U", r)
			return ""
		case r == '“' || r == '”':
			ds.Errorf(at, `typographic quote %c; use a plain "`, r)
			return ""
		default:
			quoted = quoted != (r == '"')
			out.WriteRune(r)
		}
	}
	return out.String()
}
