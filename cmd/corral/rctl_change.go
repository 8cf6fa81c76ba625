package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"strings"

	"corral/accounting/ruledb"
	"corral/cmd/internal/api"
	"corral/internal/control"
	"corral/internal/nss"
	"corral/rules/rctl"
)

// Well within the daemon's bound on a request.
const maxBatchBytes = 48 << 10

func (r *rctlRun) addRules(args []string) error {
	var users rctl.Accounts = nss.System{}
	if r.numeric {
		users = numbersFirst{}
	}
	send := api.AddRoute.Call
	if r.lasts != 0 {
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

// changeRules sends the arguments in batches, since each request makes the daemon compile and
// save every rule.
func changeRules[Item any](r *rctlRun, attempt string, send func(context.Context, string, []Item) ([]ruledb.Outcome, error), args []string, parse func(string) (Item, error)) error {
	for len(args) > 0 {
		var batch []Item
		var parseErrs []error
		for size := 0; len(parseErrs) < len(args) && size < maxBatchBytes; {
			item, err := parse(args[len(parseErrs)])
			if parseErrs = append(parseErrs, err); err == nil {
				encoded, _ := json.Marshal(item)
				batch, size = append(batch, item), size+len(encoded)+1
			}
		}
		var outcomes []ruledb.Outcome
		var callErr error
		if len(batch) > 0 {
			outcomes, callErr = send(r.command.Context(), control.StateDir(), batch)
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
		args = args[len(parseErrs):]
	}
	return nil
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
