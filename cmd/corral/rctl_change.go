package main

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"corral/accounting/history"
	"corral/accounting/ruledb"
	"corral/cmd/internal/api"
	"corral/internal/control"
	"corral/internal/nss"
	"corral/rules/rctl"
)

func (r *rctlRun) addRules(args []string) error {
	var users rctl.Accounts = nss.System{}
	if r.numeric {
		users = numbersFirst{}
	}
	send := api.AddRoute.Call
	if r.dryRun {
		send = r.previewRules
	} else if r.lasts != 0 {
		send = func(ctx context.Context, stateDir string, rules []rctl.Rule) ([]ruledb.Outcome, error) {
			return api.AddForRoute.Call(ctx, stateDir, api.TimedRules{Rules: rules, For: r.lasts})
		}
	}
	return changeRules(r, "failed to add rule", send, args, func(arg string) (rctl.Rule, error) { return rctl.ParseRule(arg, users) })
}

func (r *rctlRun) removeRules(args []string) error {
	return changeRules(r, "failed to remove rule", api.RemoveRoute.Call, args, parseFilter)
}

func parseFilter(arg string) (rctl.Filter, error) { return rctl.ParseFilter(arg, nss.System{}) }

// changeRules sends the arguments together, since each request makes the daemon compile and save every rule.
func changeRules[Item any](r *rctlRun, attempt string, send func(context.Context, string, []Item) ([]ruledb.Outcome, error), args []string, parse func(string) (Item, error)) error {
	var items []Item
	parseErrs := make([]error, len(args))
	for i, arg := range args {
		var item Item
		if item, parseErrs[i] = parse(arg); parseErrs[i] == nil {
			items = append(items, item)
		}
	}
	var outcomes []ruledb.Outcome
	var callErr error
	if len(items) > 0 {
		outcomes, callErr = send(r.command.Context(), control.StateDir(), items)
	}
	for i, err := range parseErrs {
		if err == nil && callErr == nil {
			err, outcomes = r.note(outcomes[0]), outcomes[1:]
		}
		if err = cmp.Or(err, callErr); err == nil {
			continue
		}
		if fatal := r.fail(attempt, args[i], err); fatal != nil {
			return fatal
		}
	}
	return nil
}

// previewRules stands in for adding them.
func (r *rctlRun) previewRules(ctx context.Context, stateDir string, rules []rctl.Rule) ([]ruledb.Outcome, error) {
	impacts, err := api.PreviewRoute.Call(ctx, stateDir, api.Trial{Rules: rules, Added: true})
	if err == nil && r.since != "" {
		impacts, err = replay(r.command, spanText{since: r.since}, withExemptions(ctx, rules))
	}
	switch {
	case err != nil:
	case *r.asJSON:
		err = printJSON(r.command, append([]history.Impact{}, impacts...))
	default:
		printImpacts(r.command.OutOrStdout(), impacts, r.since != "")
	}
	outcomes := make([]ruledb.Outcome, len(rules))
	for i, rule := range rules {
		outcomes[i].Warning = strings.Join(rule.Doubts(), "\n")
	}
	return outcomes, err
}

func withExemptions(ctx context.Context, rules []rctl.Rule) []rctl.Rule {
	filter, _ := parseFilter(":::exempt")
	listed, _ := api.ListRoute.Call(ctx, control.StateDir(), filter)
	for _, one := range listed {
		rules = append(slices.Clip(rules), one.Rule)
	}
	return rules
}

// note prints an outcome's warning and returns its error.
func (r *rctlRun) note(outcome ruledb.Outcome) error {
	for line := range strings.Lines(outcome.Warning) {
		r.command.PrintErrln("rctl: warning:", strings.TrimSpace(line))
	}
	if outcome.Error != "" {
		return errors.New(outcome.Error)
	}
	return nil
}
