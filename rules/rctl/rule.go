// Package rctl is the language of resource limits: subject:subject-id:resource:action=amount/per.
package rctl

import (
	"strconv"
	"strings"
)

// Rule is one limit. Rules compare with ==.
type Rule struct {
	Subject  Subject
	Resource Resource
	Action   Action
	// Amount is in the resource's Unit.
	Amount uint64
	// Per is whose total is compared with Amount. It is always set.
	Per Kind
}

// ParseRule reads a complete rule, and refuses what no system supports. Errors are *Error.
func ParseRule(text string, users Accounts) (Rule, error) {
	fields := split(text)
	for _, field := range fields[amountField:] {
		if strings.EqualFold(fields[actionField].text, Exempt.String()) && field.text != "" {
			return Rule{}, field.blame(Refuse(Invalid, "exempt takes no amount and no per; give the subject its own amount in a second rule"))
		}
	}
	filter, err := fields.parse(users)
	if err != nil {
		return Rule{}, err
	}
	for i, field := range fields[:perField] {
		if field.text == "" && (i != amountField || filter.action != Exempt) {
			return Rule{}, field.blame(Refuse(Invalid,
				"the %s is missing; a rule is subject:subject-id:resource:action=amount[/per]", fieldNames[i]))
		}
	}
	rule := Rule{Subject: filter.subject, Resource: filter.resource, Action: filter.action, Amount: filter.amount, Per: filter.per}
	if rule.Per == 0 {
		rule.Per = rule.Subject.Kind
	}
	if err := rule.checkSupported(); err != nil {
		return Rule{}, fields[actionField].blame(err)
	}
	return rule, nil
}

func (r Rule) checkSupported() error {
	switch {
	case r.Action == Exempt && r.Subject.Kind == Process:
		return Refuse(NotSupported, "only a user, a login class or a jail can be exempt")
	case r.Action == Deny && r.Resource.IsIO():
		return Refuse(NotSupported, "%s cannot be denied; use throttle", r.Resource)
	case r.Action == Deny && !r.Resource.Deniable():
		return Refuse(NotSupported, "%s cannot be denied; use a signal, such as sigterm", r.Resource)
	case r.Action == Throttle && r.Resource == PCPU:
		return Refuse(NotSupported, "pcpu cannot be throttled; deny holds it to the amount")
	case r.Action == Throttle && !r.Resource.IsIO():
		return Refuse(NotSupported, "only readbps, writebps, readiops and writeiops can be throttled")
	case r.Per == Process && !r.Resource.PerProcess():
		return Refuse(NotSupported, "%s is not counted per process; end the rule with /user, /loginclass or /jail", r.Resource)
	}
	return nil
}

// Slot is equal for two rules if adding one replaces the other: a deny rule replaces its twin
// of any amount, and any other rule only itself.
func (r Rule) Slot() Rule {
	if r.Action == Deny {
		r.Amount = 0
	}
	return r
}

// CloneFor returns a process rule as that process has it, and any other rule as it is.
func (r Rule) CloneFor(pid uint32) Rule {
	if r.Subject.Kind == Process {
		r.Subject.ID = pid
	}
	return r
}

// IsOnOwnTotal reports whether the rule looks at the total of its own user, class or jail.
func (r Rule) IsOnOwnTotal() bool { return r.Per == r.Subject.Kind && r.Per != Process }

// IsOnSharedPages reports whether the rule looks at the pages of several processes, each page once.
func (r Rule) IsOnSharedPages() bool {
	return r.Resource.Is(Paged) && r.Per != Process && r.Action != Exempt
}

// Suspends reports whether nothing that the rule covers may run.
func (r Rule) Suspends() bool { return r.Resource == PCPU && r.Action == Deny && r.Amount == 0 }

// String gives the canonical form, with a user by number.
func (r Rule) String() string { return r.Format(r.Subject.Identifier(), false) }

// Format gives the canonical form with id as the subject-id, and if human with a short amount.
func (r Rule) Format(id string, human bool) string {
	amount := strconv.FormatUint(r.Amount, 10)
	// On a time, M would read as minutes.
	if human && (r.Resource.Unit() != Seconds || r.Amount <= 9999<<10) {
		amount = Humanize(r.Amount)
	}
	text := r.Subject.Kind.String() + ":" + id + ":" + r.Resource.String() + ":" + r.Action.String()
	if r.Action != Exempt {
		text += "=" + amount
	}
	if r.Per != r.Subject.Kind {
		text += "/" + r.Per.String()
	}
	return text
}

// MarshalText gives the canonical form.
func (r Rule) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText reads the canonical form.
func (r *Rule) UnmarshalText(text []byte) (err error) {
	*r, err = ParseRule(string(text), nil)
	return err
}
