package history

import (
	"fmt"
	"strings"
	"testing"

	"corral/rules/rctl"
)

func TestOneRunawayDoesNotSetTheAmount(t *testing.T) {
	for _, c := range []struct {
		peaks            []float64
		amount, runaways int
	}{
		{[]float64{9000}, 14000, 0},
		{[]float64{2, 3, 90}, 140, 0},
		{[]float64{40, 9000, 61}, 92, 1},
		{[]float64{1, 1, 400}, 50, 1},
		{[]float64{9000, 8000, 61}, 14000, 0},
		{append(make([]float64, 40), 9000, 8000, 61), 92, 2},
	} {
		var peaks []Peak
		for _, usage := range c.peaks {
			peaks = append(peaks, Peak{Usage: usage})
		}
		if got := suggest(rctl.Rule{Resource: rctl.MaxProc, Amount: 50}, peaks); int(got.Rule.Amount) != c.amount || len(got.Runaways) != c.runaways {
			t.Errorf("%v: %+v", c.peaks, got)
		}
	}
}

func TestAReplayCountsTheMinutesOverEachRule(t *testing.T) {
	s := newStore(t)
	minutes := []*Period{minuteOf(0, 2, 20), minuteOf(1, 2, 80), minuteOf(2, 1, 90)}
	for _, cgroup := range []string{"/system.slice/nb-a.service", "/system.slice/nb-b.service"} {
		minutes[0].Of(rctl.Subject{Kind: rctl.Jail, Name: cgroup}).Note(&Amounts{rctl.NThr: 30}, &Amounts{rctl.NThr: 9}, 60)
	}
	must(t, s.Add(minutes))
	reading, err := Read(s.Path, Span{three, after(9)}, true)
	must(t, err)
	for texts, want := range map[string]string{
		"l:1000-2000:pcpu:deny=50/user":                    "user:1001 2 90, user:1002 1 80, ",
		"l:1000-2000:pcpu:deny=50/user u:1001:pcpu:exempt": "user:1002 1 80, ",
		"l:1000-2000:pcpu:deny=100":                        "loginclass:1000-2000 1 160, ",
		"u:1001:memoryuse:deny=100m":                       "",
		"j:nb-*:nthr:deny=20 j:nb-a:nthr:exempt":           "jail:/system.slice/nb-b.service 1 30, ",
		"j:nb-a:nthr:deny=20/process":                      "",
		"j:web:nthr:deny=20":                               "the history has nobody that it covers",
		"j:nb-a:nthr:deny=20/user":                         "the history has no such total",
	} {
		var rules []rctl.Rule
		for text := range strings.FieldsSeq(texts) {
			rule, err := rctl.ParseRule(text, nil)
			must(t, err)
			rules = append(rules, rule)
		}
		impacts, _ := reading.Replay(t.Context(), rules, nil)
		got := impacts[0].Unknown
		for _, over := range impacts[0].Over {
			got += fmt.Sprintf("%v %d %.0f, ", over.Subject, over.Minutes, over.Usage)
		}
		if got != want {
			t.Errorf("%s: %q, want %q", texts, got, want)
		}
	}
}
