package main

import (
	"io"
	"slices"
	"strconv"
	"strings"

	"corral/accounting"
	"corral/accounting/ruledb"
	"corral/accounting/usage"
	"corral/cmd/internal/api"
	"corral/internal/control"
	"corral/rules/rctl"
)

func (r *rctlRun) listRules(args []string) error {
	rules := []ruledb.Listed{}
	var text strings.Builder
	err := askEach(r, "failed to show rules for", api.ListRoute, args, func(_ rctl.Subject, found []ruledb.Listed) {
		rules = append(rules, found...)
		for _, listed := range found {
			text.WriteString(r.line(listed.Rule))
		}
	})
	return showAnswers(r, err, rules, text.String())
}

func (r *rctlRun) showLimits(args []string) error {
	usages := []accounting.RuleUsage{}
	var text strings.Builder
	err := askEach(r, "failed to get limits for", api.ApplicableRoute, args, func(_ rctl.Subject, found []accounting.RuleUsage) {
		found = slices.DeleteFunc(found, func(u accounting.RuleUsage) bool { return u.Setting != "" })
		usages = append(usages, found...)
		for i, u := range found {
			// A rule with several totals is still one rule.
			if i == 0 || found[i-1].Rule != u.Rule {
				text.WriteString(r.line(u.Rule))
			}
		}
	})
	return showAnswers(r, err, usages, text.String())
}

// subjectUsage is a subject in the JSON of `rctl -u` and `corral top`.
type subjectUsage struct {
	Subject rctl.Subject      `json:"subject"`
	Usage   map[string]uint64 `json:"usage"`
}

func newSubjectUsage(subject rctl.Subject, amounts usage.Usage) subjectUsage {
	byName := map[string]uint64{}
	for resource := range rctl.Resource(rctl.NumResources) {
		if subject.Kind != rctl.Process || resource.PerProcess() {
			byName[resource.String()] = uint64(max(amounts[resource], 0))
		}
	}
	return subjectUsage{subject, byName}
}

func (r *rctlRun) showUsage(args []string) error {
	subjects := []subjectUsage{}
	var text strings.Builder
	err := askEach(r, "failed to show resource consumption for", api.UsageRoute, args, func(subject rctl.Subject, amounts usage.Usage) {
		if subject.Kind == rctl.Jail && amounts[rctl.MaxProc] == 0 {
			if exists, err := api.HasJailRoute.Call(r.command.Context(), control.StateDir(), subject.Name); err == nil && !exists {
				r.command.PrintErrf("rctl: warning: the jail '%s' does not exist: no cgroup, unit or container has that name\n", subject.Name)
			}
		}
		used := newSubjectUsage(subject, amounts)
		subjects = append(subjects, used)
		for resource := range rctl.Resource(rctl.NumResources) {
			if amount, has := used.Usage[resource.String()]; has {
				text.WriteString(resource.String() + "=" + r.amount(amount) + "\n")
			}
		}
	})
	return showAnswers(r, err, subjects, text.String())
}

func askEach[Reply any](r *rctlRun, attempt string, route control.Route[rctl.Filter, Reply], args []string, receive func(rctl.Subject, Reply)) error {
	for _, arg := range args {
		filter, err := parseFilter(arg)
		var reply Reply
		if err == nil {
			reply, err = route.Call(r.command.Context(), control.StateDir(), filter)
		}
		if err == nil {
			subject, _ := filter.Subject()
			receive(subject, reply)
		} else if fatal := r.fail(attempt, arg, err); fatal != nil {
			return fatal
		}
	}
	return nil
}

func showAnswers[Answer any](r *rctlRun, err error, answers []Answer, text string) error {
	if err != nil {
		return err
	}
	if *r.asJSON {
		return printJSON(r.command, answers)
	}
	_, err = io.WriteString(r.command.OutOrStdout(), text)
	return err
}

func (r *rctlRun) line(rule rctl.Rule) string {
	if r.numeric {
		return rule.Format(rule.Subject.Identifier(), r.human) + "\n"
	}
	return rule.Format(r.names.identifier(rule.Subject), r.human) + "\n"
}

func (r *rctlRun) amount(amount uint64) string {
	if r.human {
		return rctl.Humanize(amount)
	}
	return strconv.FormatUint(amount, 10)
}
