package history

import (
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"corral/internal/nss"
	"corral/rules/rctl"
)

const (
	// Margin is how many times the peak an amount is.
	Margin = 1.5
	// A runaway has over runawayGap times the amount that the others need. One in runawayShare can be one, or just one.
	runawayGap, runawayShare = 2, 20
	// EnoughHistory has a night's jobs in it.
	EnoughHistory = 23 * time.Hour
)

// suggested has the least amount of each, which is room for a login, and for bursts that pass between two samples.
var suggested = []rctl.Rule{
	{Resource: rctl.PCPU, Action: rctl.Deny, Amount: 100},
	{Resource: rctl.MemoryUse, Action: rctl.Deny, Amount: 128 << 20},
	{Resource: rctl.MaxProc, Action: rctl.Deny, Amount: 50},
	{Resource: rctl.NThr, Action: rctl.Deny, Amount: 200},
	{Resource: rctl.OpenFiles, Action: rctl.Deny, Amount: 1000},
	{Resource: rctl.ReadBPS, Action: rctl.Throttle, Amount: 50 << 20},
	{Resource: rctl.WriteBPS, Action: rctl.Throttle, Amount: 50 << 20},
}

// Suggestion is a rule and its reasons.
type Suggestion struct {
	Rule rctl.Rule `json:"rule"`
	// Peak set the amount, unless that IsLeast.
	Peak    Peak `json:"peak"`
	IsLeast bool `json:"is_least"`
	// Runaways would have been hit.
	Runaways []Peak `json:"runaways,omitempty"`
	// Members is how many users or jails were seen.
	Members int `json:"members"`
}

// Peak is the most that a subject used.
type Peak struct {
	Subject rctl.Subject `json:"subject"`
	Usage   float64      `json:"usage"`
	At      time.Time    `json:"at,omitzero"`
}

// Suggest returns rules for a user, for each user of a class, or for each jail of a name. It has none if the report has nobody.
func (r *Report) Suggest(ctx context.Context, subject rctl.Subject, accounts *nss.Cache) (suggestions []Suggestion) {
	per := subject.Kind
	if per == rctl.LoginClass {
		per = rctl.User
	}
	covering := newCoverage(ctx, []rctl.Rule{{Subject: subject, Resource: rctl.MaxProc, Action: rctl.Log, Per: per}}, accounts)
	members := slices.DeleteFunc(slices.Clone(r.Subjects), func(s Summary) bool { return len(covering.of(ctx, s.Subject, s.Origin)) == 0 })
	if len(members) == 0 {
		return nil
	}
	for _, least := range suggested {
		peaks := make([]Peak, len(members))
		for i, m := range members {
			peaks[i] = Peak{m.Subject, m.Peak[least.Resource.String()], m.PeakAt[least.Resource.String()]}
		}
		least.Subject, least.Per = subject, per
		suggestions = append(suggestions, suggest(least, peaks))
	}
	return suggestions
}

func suggest(least rctl.Rule, peaks []Peak) Suggestion {
	slices.SortStableFunc(peaks, func(a, b Peak) int { return cmp.Compare(b.Usage, a.Usage) })
	amountFor := func(peak Peak) uint64 { return max(least.Amount, roundUp(Margin*peak.Usage, least.Resource)) }
	runaways := min(max(1, len(peaks)/runawayShare), len(peaks)-1)
	for runaways > 0 && peaks[runaways-1].Usage <= runawayGap*float64(amountFor(peaks[runaways])) {
		runaways--
	}
	s := Suggestion{Rule: least, Peak: peaks[runaways], Runaways: peaks[:runaways], Members: len(peaks)}
	s.Rule.Amount, s.IsLeast = amountFor(s.Peak), Margin*s.Peak.Usage < float64(least.Amount)
	return s
}

// roundUp leaves two digits, in the largest unit that a size has ten of.
func roundUp(amount float64, resource rctl.Resource) uint64 {
	unit, step := 1.0, 1.0
	for isSize := resource.Unit() == rctl.Bytes || resource.Unit() == rctl.BytesPerSecond; isSize && amount/unit > 9900; {
		unit *= 1024
	}
	for amount/unit/step > 100 {
		step *= 10
	}
	return uint64(math.Ceil(amount/unit/step) * step * unit)
}
