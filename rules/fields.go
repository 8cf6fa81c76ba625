package rules

import (
	"strings"

	"corral/rules/source"
)

// field is a word of a line, with its quotes removed.
type field struct {
	source.Position
	text string
}

// splitFields cuts a line at blanks, up to its comment. Quotes may enclose any part of a word.
func splitFields(at source.Position, line string, ds *source.Diagnostics) (fields []field, ok bool) {
	const usualFields = 3
	fields = make([]field, 0, usualFields)
	var start, openQuote source.Position
	first, end := 0, len(line)
	endWord := func(after int) {
		if start.Column != 0 {
			fields = append(fields, field{start, strings.ReplaceAll(line[first:after], `"`, "")})
		}
		start.Column = 0
	}
	for i, r := range line {
		at.Column++
		quoted := openQuote.Column != 0
		if r == '#' && !quoted {
			end = i
			break
		}
		if (r == ' ' || r == '\t') && !quoted {
			endWord(i)
			continue
		}
		if start.Column == 0 {
			start, first = at, i
		}
		if r == '"' && quoted {
			openQuote.Column = 0
		} else if r == '"' {
			openQuote = at
		}
	}
	endWord(end)
	if openQuote.Column != 0 {
		ds.Errorf(openQuote, "the quote is not closed")
		return fields, false
	}
	return fields, true
}
