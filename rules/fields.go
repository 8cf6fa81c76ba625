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
	var word strings.Builder
	var start, openQuote source.Position
	endWord := func() {
		if start.Column != 0 {
			fields = append(fields, field{start, word.String()})
		}
		word.Reset()
		start.Column = 0
	}
	for _, r := range line {
		at.Column++
		quoted := openQuote.Column != 0
		if r == '#' && !quoted {
			break
		}
		if (r == ' ' || r == '\t') && !quoted {
			endWord()
			continue
		}
		if start.Column == 0 {
			start = at
		}
		switch {
		case r != '"':
			word.WriteRune(r)
		case quoted:
			openQuote.Column = 0
		default:
			openQuote = at
		}
	}
	endWord()
	if openQuote.Column != 0 {
		ds.Errorf(openQuote, "the quote is not closed")
		return fields, false
	}
	return fields, true
}
