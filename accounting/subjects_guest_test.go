//go:build guest

package accounting

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"corral/accounting/plan"
	"corral/internal/guest"
	"corral/rules/rctl"
)

func TestEveryClassOfAUserApplies(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	var groups []uint32
	var rules []rctl.Rule
	for i := range uint32(300) {
		groups = append(groups, 100_000+i)
	}
	moreGroups.Store(n.uid, groups)
	named := groups[len(groups)-(plan.MaxClasses-1):]
	for _, gid := range named {
		rules = append(rules, parse(t, "loginclass:g%d:nthr:log=1000/user", gid))
	}
	first, middle, last := rules[0].Subject, rules[30].Subject, rules[len(rules)-1].Subject
	w, bystander := n.start(t), newTenant().start(t)
	rules = append(rules, parse(t, "%v:nmsgq:deny=2/user", first), parse(t, "%v:nsem:deny=3", middle), parse(t, "%v:maxproc:deny=5", last))
	r.set(t, rules...)
	w.expect(t, "fork", 0, 4, unix.EAGAIN)
	w.expect(t, "queue", 0, 2, unix.ENOSPC)
	w.expect(t, "semaphores", 1, 3, unix.ENOSPC)
	bystander.must(t, "fork", 9, 0)
	for _, class := range []rctl.Subject{first, middle, last} {
		r.waitUsage(t, class, map[rctl.Resource]float64{rctl.MaxProc: 5, rctl.NMsgq: 2})
	}

	err := r.SetRules(slices.Concat(rules, r.ballast, []rctl.Rule{parse(t, "loginclass:g%d:nthr:log=1000/user", groups[0])}))
	if err == nil || !strings.Contains(err.Error(), fmt.Sprintf("uid %d would be in more than 63 classes", n.uid)) {
		t.Errorf("one class more: %v", err)
	}
	w.expect(t, "fork", 0, 0, unix.EAGAIN)

	// Each exempt class keeps its own rules, and the totals follow the list as it shrinks.
	r.set(t, parse(t, "%v:maxproc:deny=1/user", first),
		parse(t, "%v:maxproc:exempt", middle), parse(t, "%v:maxproc:deny=9/user", middle),
		parse(t, "%v:maxproc:exempt", last), parse(t, "%v:maxproc:deny=7", last))
	w.expect(t, "fork", 0, 2, unix.EAGAIN)
	w.must(t, "release", 1, 0)
	r.waitUsage(t, last, map[rctl.Resource]float64{rctl.MaxProc: 1})
}

//guest:also newest
func TestAJailBindsFromItsMkdir(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	top := n.jail[1:]
	var rules []rctl.Rule
	for _, rule := range []string{"/%s/web/*:maxproc:deny=6", "/%s/web/shop:maxproc:deny=3", "/%s/web/sh*:nmsgq:deny=1",
		"%s-app:maxproc:deny=4", "%s-job-*:maxproc:deny=2", "%s-job-big.scope:nmsgq:deny=2"} {
		rules = append(rules, parse(t, "jail:"+rule, top))
	}
	guest.Must(t, r.SetRules(slices.Concat(rules, r.ballast)))
	const none = 9
	jails := []struct {
		path              string
		processes, queues int64
	}{
		{"/%[1]s/web/blog", 6, none}, {"/%[1]s/web/shop", 3, 1}, {"/%[1]s/web/shops/inner", 6, 1}, {"/%[1]s/webs", none, none},
		{"/%[1]s-app", 4, none}, {"/%[1]s/%[1]s-app.service", 4, none}, {"/%[1]s/%[1]s-app", none, none},
		{"/%[1]s/%[1]s-job-1.scope", 2, none}, {"/%[1]s/%[1]s-job-1", none, none}, {"/%[1]s-job-1", 2, none},
		{"/%[1]s/web/%[1]s-job-big.scope", 2, 2},
	}
	check := func() {
		for _, jail := range jails {
			w := tenant{n.uid, fmt.Sprintf(jail.path, top)}.start(t)
			forks, _ := w.do(t, "fork", none-1, 0)
			if queues, _ := w.do(t, "queue", none, 0); 1+forks != jail.processes || queues != jail.queues {
				t.Errorf("%+v: %d processes and %d queues", jail, 1+forks, queues)
			}
			w.must(t, "release", 1, 0)
			w.kill()
			guest.MustRun(t, "ipcrm", "--all")
		}
	}
	func() {
		r.planning.Lock()
		defer r.planning.Unlock()
		check()
	}()
	// Once the daemon has seen them, no rule applies twice.
	w := tenant{n.uid, n.jail + "/web/blog"}.start(t)
	denials := func() uint64 {
		matches, _, err := r.kernel.Stats()
		guest.Must(t, err)
		return matches[r.Plan().IDs[rules[0]]]
	}
	guest.Must(t, r.SetRules(slices.Concat(rules, r.ballast)))
	before := denials()
	if w.expect(t, "fork", 0, 5, unix.EAGAIN); denials() != before+1 {
		t.Errorf("one refusal was counted %d times", denials()-before)
	}
}
