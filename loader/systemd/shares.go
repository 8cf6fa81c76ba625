package systemd

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"corral/internal/proc"
	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
)

const (
	shareInterval, slowestShares = 200 * time.Millisecond, time.Second
	// shareRest keeps the work on very many members to a small part of a core.
	shareRest = 20
	// Each write to cpu.max grants a new period's quota. Use beyond the first toleratedDebt seconds' worth of a
	// rate is paid back over repayment seconds.
	toleratedDebt, repayment = 0.15, 2
)

// knob is one value of a cgroup that members share: a property, or one disk's part of it.
type knob struct {
	property
	entry string
}

func (d knob) inCgroup() cgconfig.Knob {
	return cgconfig.Knob{File: d.file, Entry: d.entry, Field: d.field}
}

// share is where one member's knob stands.
type share struct {
	*member
	// use is a level, or a rate since the total was last read.
	use, total, throttles float64
	read                  time.Time
	demand, amount, next  float64
	throttled             bool
	// written is what the file held after the last write.
	written string
}

// shares moves the knobs of budgets that have several members, so that they follow demand. It writes the files
// itself: through systemd that would keep PID 1 busy, and have it reclaim memory.
type shares struct {
	mu      sync.Mutex
	unified *cgroupfs.Mount
	// keep, if it is set, writes a share as a limit that is on record, since nothing else would put the value back.
	keep func(d knob, cgroup string, amount float64) error
	all  map[knob]map[string]*share
	// debts are in seconds' worth of the amount.
	debts map[knob]map[Budget]float64
	// stepped is when the step before began, and took the time since.
	stepped time.Time
	took    time.Duration
	// used is the CPU time of the members' parents, which has stood still for idleSteps.
	used      uint64
	idleSteps int
}

// followDemand leaves even shares when it ends, since no demand is known from then on.
func (s *shares) followDemand(ctx context.Context, unified func() *cgroupfs.Mount, b *budgets, changed proc.Nudge) {
	for last := false; !last; {
		began := time.Now()
		last = ctx.Err() != nil
		select {
		case <-changed:
			s.wake()
		default:
		}
		shared := s.step(unified(), b, last)
		if proc.Sleep(ctx, min(max(shareInterval, shareRest*time.Since(began)), slowestShares)); !shared {
			select {
			case <-ctx.Done():
			case <-changed:
			}
		}
	}
}

func (s *shares) wake() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.idleSteps = 0
}

func newShares() *shares {
	return &shares{all: map[knob]map[string]*share{}, debts: map[knob]map[Budget]float64{}}
}

// step reports whether anything is shared.
func (s *shares) step(unified *cgroupfs.Mount, b *budgets, evenly bool) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.all) == 0 {
		s.stepped = time.Now()
	}
	s.unified, s.took, s.stepped = unified, time.Since(s.stepped), time.Now()
	if evenly || !s.isAsleep(b) {
		s.adjust(b, evenly, func(knob) bool { return true })
	}
	return len(s.all) > 0
}

// isAsleep reports whether no member has run for so long that all demands have decayed.
func (s *shares) isAsleep(b *budgets) bool {
	const settlingSteps = 40
	parents, used := map[string]bool{}, uint64(0)
	for _, members := range b.shared() {
		for _, m := range members {
			parents[path.Dir(m.cgroup)] = true
		}
	}
	for parent := range parents {
		micros, _ := s.unified.Number(parent, "cpu.stat", "usage_usec")
		used += micros
	}
	if s.idleSteps++; used != s.used {
		s.used, s.idleSteps = used, 0
	}
	return s.idleSteps > settlingSteps && len(s.all) > 0
}

// divideLevels follows an update by systemd, which gives each member all of an amount that is no rate.
func (s *shares) divideLevels(b *budgets) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.idleSteps = 0; len(s.all) > 0 {
		s.adjust(b, false, func(d knob) bool { return !d.isRate() })
	}
}

func (s *shares) adjust(b *budgets, evenly bool, wanted func(knob) bool) {
	sharing := map[knob]map[Budget][]*member{}
	for budget, members := range b.shared() {
		for _, m := range members {
			for p, value := range m.budgets[budget] {
				for entry := range value {
					if d := (knob{p, entry}); p.isRate() || p.kind == size || p.kind == tasks {
						if sharing[d] == nil {
							sharing[d] = map[Budget][]*member{}
						}
						sharing[d][budget] = append(sharing[d][budget], m)
					}
				}
			}
		}
	}
	for d := range s.all {
		if sharing[d] == nil {
			sharing[d] = nil
		}
	}
	maps.DeleteFunc(sharing, func(d knob, _ map[Budget][]*member) bool { return !wanted(d) })
	for d, budgets := range sharing {
		before, now := s.all[d], map[string]*share{}
		for _, m := range slices.Concat(slices.Collect(maps.Values(budgets))...) {
			if now[m.unit] == nil {
				now[m.unit] = s.measure(d, m, before[m.unit], evenly)
			}
		}
		for unit, gone := range before {
			if id, _ := s.unified.CgroupID(gone.cgroup); now[unit] == nil && id == gone.id {
				s.restore(d, b, gone)
			}
		}
		s.all[d] = now
		s.write(d, now, s.divide(d, budgets, now))
		if len(now) == 0 {
			delete(s.all, d)
			delete(s.debts, d)
		}
	}
}

// ceiling is the most that a member could have if it were alone.
func (s *shares) ceiling(d knob, m *member) float64 {
	most := math.Inf(1)
	for _, l := range append(slices.Collect(maps.Values(m.budgets)), m.ceilings) {
		if amount, set := l[d.property][d.entry]; set {
			most = min(most, float64(amount))
		}
	}
	record := cgroupfs.LoadLimits(s.unified.Path(m.cgroup))
	switch limit := record.Find(d.inCgroup()); {
	case limit == nil:
	case s.keep != nil:
		// What the kubelet gave the pod.
		var amount, period float64
		if count, _ := fmt.Sscan(limit.Base, &amount, &period); count == 2 {
			most = min(most, amount*microseconds/period)
		}
	// A jail's rule on the same unit.
	case d.kind == quota:
		most = min(most, float64(limit.Ceiling)*microseconds/100)
	default:
		most = min(most, float64(limit.Ceiling))
	}
	return most
}

func (s *shares) measure(d knob, m *member, one *share, evenly bool) *share {
	most := s.ceiling(d, m)
	if one == nil || one.id != m.id {
		one = &share{amount: most, demand: most}
	}
	one.member, one.next = m, most
	total, throttles := useOf(s.unified, m.cgroup, d)
	if !d.isRate() {
		one.use = total
		return one
	}
	if !one.read.IsZero() {
		one.use = (total - one.total) / time.Since(one.read).Seconds()
		one.throttled = throttles > one.throttles || d.kind == diskRate && headroom*one.use >= one.amount
		one.demand = nextDemand(one.demand, one.amount, one.use, most, one.throttled)
	}
	if one.total, one.throttles, one.read = total, throttles, time.Now(); evenly {
		one.demand, one.written = most, ""
	}
	return one
}

// useOf returns a level, or the running total of a rate in the unit of its amount.
func useOf(unified *cgroupfs.Mount, cgroup string, d knob) (use, throttledPeriods float64) {
	number := func(text string) float64 { n, _ := strconv.ParseFloat(text, 64); return n }
	switch d.kind {
	case quota:
		stat, _ := unified.Read(cgroup, "cpu.stat")
		return number(cgroupfs.ValueAfter(stat, "usage_usec")), number(cgroupfs.ValueAfter(stat, "nr_throttled"))
	case diskRate:
		stat, _ := unified.Read(cgroup, "io.stat")
		counter := strings.NewReplacer("bps", "bytes", "iops", "ios").Replace(d.field)
		return number(cgconfig.Knob{File: "io.stat", Entry: d.entry, Field: counter}.Pick(stat)), 0
	}
	level, _ := unified.UseOf(cgroup, d.file)
	return float64(level), 0
}

// divide sets each share's next. A user's budget comes first, and a class's can only lower that. It reports
// whether a debt is being paid.
func (s *shares) divide(d knob, budgets map[Budget][]*member, all map[string]*share) (repays bool) {
	debts := map[Budget]float64{}
	for _, budget := range slices.SortedFunc(maps.Keys(budgets), func(a, b Budget) int {
		return cmp.Or(cmp.Compare(len(budgets[a]), len(budgets[b])), strings.Compare(fmt.Sprint(a), fmt.Sprint(b)))
	}) {
		members := budgets[budget]
		each := func(value func(*share) float64) (values []float64) {
			for _, m := range members {
				values = append(values, value(all[m.unit]))
			}
			return values
		}
		amount := float64(members[0].budgets[budget][d.property][d.entry])
		uses, ceilings := each(func(one *share) float64 { return one.use }), each(func(one *share) float64 { return one.next })
		var next []float64
		if d.isRate() {
			excess := -amount
			for _, use := range uses {
				excess += use
			}
			debts[budget] = min(max(0, s.debts[d][budget]+excess/amount*s.took.Seconds()), toleratedDebt+repayment/2)
			repays = repays || max(debts[budget], s.debts[d][budget]) > toleratedDebt
			next = divideRate(amount*(1-max(0, debts[budget]-toleratedDebt)/repayment), each(func(one *share) float64 { return one.demand }), ceilings)
		} else {
			next = divideLevel(amount, uses, each(func(one *share) float64 { return one.amount }), ceilings)
		}
		for i, m := range members {
			all[m.unit].next = next[i]
		}
	}
	s.debts[d] = debts
	return repays
}

// write changes all the shares or none, the falling ones first, so that those of a rate never pass its amount.
func (s *shares) write(d knob, all map[string]*share, repays bool) {
	isDue := false
	for _, one := range all {
		// systemd puts its own value back whenever anything about the unit changes.
		if text, _ := s.unified.Read(one.cgroup, d.file); d.inCgroup().Pick(text) != one.written {
			one.written, isDue = "", true
		}
		const noticeable = 1.03
		rises, falls := one.next > noticeable*one.amount, noticeable*one.next < one.amount
		isDue = isDue || rises && (one.throttled || !d.isRate() || one.next > 2*one.amount) || falls && (repays || !d.isRate())
	}
	if !isDue {
		return
	}
	for _, one := range slices.SortedFunc(maps.Values(all), func(a, b *share) int { return cmp.Compare(a.next-a.amount, b.next-b.amount) }) {
		if one.next != one.amount || one.written == "" {
			one.amount = one.next
			s.set(d, one)
		}
	}
}

// set leaves a failure to the next step. The controller may not be enabled yet, or the unit be gone.
func (s *shares) set(d knob, one *share) {
	write := s.keep
	if write == nil {
		write = s.writeFile
	}
	if one.written = ""; write(d, one.cgroup, one.amount) == nil {
		text, _ := s.unified.Read(one.cgroup, d.file)
		one.written = d.inCgroup().Pick(text)
	}
}

func (s *shares) writeFile(d knob, cgroup string, share float64) error {
	amount := uint64(share)
	value := strconv.FormatUint(amount, 10)
	switch {
	case share >= math.MaxInt64:
		value = "max"
	case d.kind == quota:
		period := max(defaultPeriod, (shortestQuota*microseconds-1)/d.rounded(amount)+1)
		value = fmt.Sprint(d.rounded(amount)*period/microseconds, " ", period)
	case d.kind == diskRate:
		value = strconv.FormatUint(d.rounded(amount), 10)
	}
	return s.unified.Write(cgroup, d.file, d.inCgroup().Text(value))
}

// restore gives a unit that shares a knob no longer what systemd would.
func (s *shares) restore(d knob, b *budgets, one *share) {
	m := cmp.Or(b.member(one.unit), &member{allowance: &allowance{}, cgroup: one.cgroup, ceilings: one.ceilings})
	one.amount = s.ceiling(d, m)
	s.set(d, one)
}
