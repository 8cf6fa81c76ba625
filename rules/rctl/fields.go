package rctl

import (
	"errors"
	"strings"
)

const maxRuleBytes = 4096

const (
	subjectField = iota
	idField
	resourceField
	actionField
	amountField
	perField
)

var fieldNames = [...]string{"subject", "subject-id", "resource", "action", "amount", "per"}

type field struct {
	text   string
	offset int
}

type fields [len(fieldNames)]field

// split cuts at the colons first, so a jail's name may hold slashes and equals signs.
func split(text string) (f fields) {
	offset := 0
	for i, separators := range [...]string{":", ":", ":", "=/", "/", ""} {
		rest := text[offset:]
		length := strings.IndexAny(rest, separators)
		if length < 0 {
			length = len(rest)
		}
		f[i] = field{rest[:length], offset}
		offset = min(offset+length+1, len(text))
	}
	return f
}

// blame places an error at the field.
func (f field) blame(err error) error {
	if refusal, ok := errors.AsType[*Error](err); ok {
		refusal.offset = f.offset
	}
	return err
}

func (f fields) parse(users Accounts) (Filter, error) {
	if last := f[perField]; last.offset+len(last.text) > maxRuleBytes {
		return Filter{}, Refuse(TooLong, "a rule is at most %d bytes", maxRuleBytes)
	}
	if hasColon := f[idField].offset > len(f[subjectField].text); !hasColon {
		return Filter{}, Refuse(Malformed, "missing subject")
	}
	var filter Filter
	for i, field := range f {
		if field.text == "" {
			continue
		}
		if err := filter.set(i, field.text, users); err != nil {
			return Filter{}, field.blame(err)
		}
	}
	return filter, nil
}

func (f *Filter) set(field int, text string, users Accounts) (err error) {
	switch field {
	case subjectField:
		f.subject.Kind, err = parseKind(text)
	case idField:
		f.subject, err = parseSubject(f.subject.Kind, text, users)
		f.hasID = true
	case resourceField:
		f.resource, err = ParseResource(text)
		f.hasResource = true
	case actionField:
		f.action, err = ParseAction(text)
	case amountField:
		if f.amount, err = f.parseAmount(text); err == nil && f.hasResource {
			err = checkRange(f.resource, f.amount)
		}
		f.hasAmount = true
	case perField:
		f.per, err = parsePer(text)
	}
	return err
}
