package rctl

import (
	"errors"
	"slices"
	"strings"
	"unicode/utf8"

	"corral/rules/source"
)

// DefaultPaths are read when no file is named.
var DefaultPaths = []string{"/etc/rctl.conf", "/etc/rctl.d"}

// MaxRules bounds the rules of the files, and those of the database.
const MaxRules = 65536

// FileRule is a rule and the line that it came from.
type FileRule struct {
	Rule     Rule
	Position source.Position
	// Text is the normal form: canonical, with a user as the file names it.
	Text string
}

// Parsed is what rctl.conf files say.
type Parsed struct {
	Limits []FileRule
	// Awaiting are those whose users are unknown. They have only a Position and a Text.
	Awaiting []FileRule
}

// ParseFiles reads rctl.conf files: a rule on each line, and comments that start with #.
// The result leaves out the rules that later ones replace.
func ParseFiles(files []source.File, users Accounts, ds *source.Diagnostics) (parsed Parsed) {
	if users != nil {
		users = &rememberedAccounts{users, map[string]lookupResult{}}
	}
	var rules []FileRule
	slots := map[Rule]int{}
	seen := 0
	for _, file := range files {
		at := source.Position{File: file.Path}
		for line := range strings.Lines(file.Text) {
			at.Line++
			if line, _, _ = strings.Cut(line, "#"); strings.TrimSpace(line) == "" {
				continue
			}
			if seen++; seen > MaxRules {
				ds.Errorf(at, "more than %d rules", MaxRules)
				return Parsed{}
			}
			rule, ok := parseLine(at, line, users, ds)
			if !ok {
				if rule.Text != "" {
					parsed.Awaiting = append(parsed.Awaiting, rule)
				}
				continue
			}
			if earlier, taken := slots[rule.Rule.Slot()]; taken {
				ds.Warnf(rule.Position, "this rule replaces the one at %s", rules[earlier].Position.FileLine())
				rules[earlier] = FileRule{}
			}
			slots[rule.Rule.Slot()] = len(rules)
			rules = append(rules, rule)
		}
	}
	parsed.Limits = slices.DeleteFunc(rules, func(rule FileRule) bool { return rule == FileRule{} })
	return parsed
}

// Format gives the normal form of a file, which parses to the same rules.
func Format(rules []FileRule) string {
	var out strings.Builder
	for _, rule := range rules {
		out.WriteString(rule.Text)
		out.WriteByte('\n')
	}
	return out.String()
}

func parseLine(at source.Position, line string, users Accounts, ds *source.Diagnostics) (FileRule, bool) {
	place := func(offset int) source.Position {
		at.Column = 1 + utf8.RuneCountInString(line[:offset])
		return at
	}
	words := strings.Fields(line)
	word, start := words[0], strings.Index(line, words[0])
	if len(words) > 1 {
		// FreeBSD drops the rest unread, which turns "deny=1 g" into a limit of one byte.
		end := start + len(word)
		ds.Errorf(place(end+strings.Index(line[end:], words[1])),
			"%q follows the rule; a rule has no blanks in it, and a comment starts with #", words[1])
		return FileRule{}, false
	}
	fields := split(word)
	rule, err := ParseRule(word, users)
	if refusal, refused := errors.AsType[*Error](err); refused {
		switch at := place(start + refusal.offset); {
		case source.IsUnknownAccount(refusal.lookup):
			// One departed user must not cost everyone else their limits. The rest of the line must still be right.
			if _, err := ParseRule(word, anyUser{}); errors.As(err, &refusal) {
				ds.Errorf(place(start+refusal.offset), "%s", refusal.Cause)
			}
			ds.Warnf(at, "unknown user %q; the rule binds once there is such a user", fields[idField].text)
			return FileRule{Position: place(start), Text: word}, false
		case refusal.lookup != nil:
			ds.Errorf(at, "cannot look up user %q: %v", fields[idField].text, refusal.lookup)
		default:
			ds.Errorf(at, "%s", refusal.Cause)
		}
		return FileRule{}, false
	}

	id := rule.Subject.Identifier()
	switch rule.Subject.Kind {
	case User:
		id = fields[idField].text
	case Process:
		ds.Warnf(place(start), "a pid in a file names another process after a reboot; add this rule with `rctl -a`")
	}
	for _, doubt := range rule.Doubts() {
		ds.Warnf(place(start), "%s", doubt)
	}
	return FileRule{Rule: rule, Position: place(start), Text: rule.Format(id, false)}, true
}

type anyUser struct{}

func (anyUser) UserID(string) (uint32, error) { return 0, nil }

// rememberedAccounts asks a directory server once for each name.
type rememberedAccounts struct {
	Accounts
	results map[string]lookupResult
}

type lookupResult struct {
	uid uint32
	err error
}

func (a *rememberedAccounts) UserID(name string) (uint32, error) {
	result, known := a.results[name]
	if !known {
		result.uid, result.err = a.Accounts.UserID(name)
		a.results[name] = result
	}
	return result.uid, result.err
}
