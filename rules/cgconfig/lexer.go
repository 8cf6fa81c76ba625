package cgconfig

import (
	"strconv"
	"strings"
	"unicode/utf8"

	"corral/rules/source"
)

// A token's kind is one of these, or its own character: { } = ;
const (
	endOfFile = 0
	word      = 'w'
)

const wordEnds = " \t\n{}=;\"#"

type token struct {
	source.Position
	kind   byte
	text   string
	quoted bool
}

func (t token) String() string {
	if t.kind == endOfFile {
		return "the end of the file"
	}
	return strconv.Quote(t.text)
}

// keyword is "" for anything but a bare word.
func (t token) keyword() string {
	if t.kind != word || t.quoted {
		return ""
	}
	return strings.ToLower(t.text)
}

// lexer offers the current token and the one after it.
type lexer struct {
	token, ahead token
	rest         string
	at           source.Position
	errorf       func(at source.Position, format string, args ...any)
}

func newLexer(file source.File, errorf func(source.Position, string, ...any)) *lexer {
	l := &lexer{rest: file.Text, at: source.Position{File: file.Path, Line: 1, Column: 1}, errorf: errorf}
	l.next()
	l.next()
	return l
}

// next returns the current token and moves on.
func (l *lexer) next() token {
	current := l.token
	l.token, l.ahead = l.ahead, l.scan()
	return current
}

func (l *lexer) scan() token {
	for l.rest != "" {
		at := l.at
		switch c := l.rest[0]; {
		case c == ' ' || c == '\t' || c == '\n':
			l.take(1)
		case c == '#' || c == '*' && at.Column == 1:
			l.take(l.lengthUntil("\n"))
		case c == '"':
			return token{at, word, l.scanQuoted(), true}
		case strings.IndexByte(wordEnds, c) >= 0:
			return token{at, c, l.take(1), false}
		default:
			return token{at, word, l.take(l.lengthUntil(wordEnds)), false}
		}
	}
	return token{Position: l.at}
}

func (l *lexer) scanQuoted() string {
	at := l.at
	l.take(1)
	length := l.lengthUntil(`"`)
	text := l.rest[:length]
	// A value may span lines, but one that takes in the next statement has lost its closing quote.
	runsOn := strings.ContainsAny(text, ";{}") || strings.HasSuffix(strings.TrimSpace(text), "=")
	if length == len(l.rest) || runsOn && strings.Contains(text, "\n") {
		l.errorf(at, "the closing quote is missing")
		return l.take(l.lengthUntil(";\n"))
	}
	l.take(length + 1)
	return text
}

func (l *lexer) lengthUntil(ends string) int {
	if i := strings.IndexAny(l.rest, ends); i >= 0 {
		return i
	}
	return len(l.rest)
}

func (l *lexer) take(length int) string {
	text := l.rest[:length]
	l.rest = l.rest[length:]
	lastBreak := strings.LastIndexByte(text, '\n')
	if lastBreak >= 0 {
		l.at.Line += strings.Count(text, "\n")
		l.at.Column = 1
	}
	l.at.Column += utf8.RuneCountInString(text[lastBreak+1:])
	return text
}
