package usage

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/rules/rctl"
)

const mib = 1 << 20

var ann = plan.SubjectOf(rctl.User, 1001)

func readingAt(at time.Duration, totals hook.Counters) *reading {
	r := &reading{at: at}
	r.add(plan.SubjectOf(rctl.Jail, 1), &hook.Counters{})
	r.add(ann, &totals)
	return r
}

func TestASteadyRateReadsTheSameHoweverItIsSampled(t *testing.T) {
	for seed := range uint64(50) {
		random := rand.New(rand.NewPCG(seed, 26))
		var h readings
		measured := 0
		for at := time.Hour; at < time.Hour+time.Minute; at += time.Duration(1+random.IntN(900)) * time.Millisecond {
			now := readingAt(at, hook.Counters{rctl.CPUTime: int64(at / 4), rctl.WriteBPS: 3 * at.Milliseconds(), rctl.PCPU: random.Int64()})
			before := h.record(now)
			if before == nil {
				continue
			}
			measured++
			if got := rates(before, now, ann); at-before.at < minRateInterval || math.Abs(got[rctl.PCPU]-25)+math.Abs(got[rctl.WriteBPS]-3000) > 1e-6 {
				t.Fatalf("seed %d: over %v the rates are %v", seed, at-before.at, got)
			}
		}
		if measured < 100 {
			t.Errorf("seed %d: only %d readings had rates", seed, measured)
		}
	}
}

func TestATotalThatStartsAgainIsNoNegativeRate(t *testing.T) {
	var h readings
	h.record(readingAt(0, hook.Counters{rctl.ReadBPS: mib}))
	now := readingAt(time.Second, hook.Counters{rctl.ReadBPS: 1})
	if got := rates(h.record(now), now, ann); got != (Usage{}) {
		t.Errorf("the rates are %v", got)
	}
}

func TestAClassIsTheSumOfItsMembers(t *testing.T) {
	const crew = 200
	user := func(processes, semop int64) *hook.Account {
		return &hook.Account{Usage: account.AccountUsage{Maxproc: processes, Nsemop: semop, Memoryuse: mib}}
	}
	class, m := plan.SubjectOf(rctl.LoginClass, crew), &Measurement{}
	m.Accounts = map[plan.Subject]*hook.Account{ann: user(2, 7), plan.SubjectOf(rctl.User, 2): user(3, 5), plan.SubjectOf(rctl.User, 3): user(50, 50)}
	m.Classes = map[uint32][]uint32{ann.Id: {crew}, 2: {crew}, 3: {crew + 1}}
	m.realUse = map[plan.LimitKey]int64{plan.KeyOf(class, rctl.MemoryUse): mib + 1}
	if got, want := m.Of(class), (Usage{rctl.MaxProc: 5, rctl.NSemop: 7, rctl.MemoryUse: mib + 1}); got != want {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestAShareFollowsOnlyWhatIsCertain(t *testing.T) {
	part := share{Member: Member{Pages: Pages{resident: 30 * mib, private: 10 * mib}}, memory: 15 * mib}
	for now, want := range map[Pages]int64{
		{resident: 34 * mib, private: 14 * mib}: 19 * mib,
		// Others may have those pages already.
		{resident: 50 * mib, private: 10 * mib}: 15 * mib,
		// It may have been the only one to have these.
		{resident: 27 * mib, private: 10 * mib}: 12 * mib,
		{}:                                      0,
	} {
		if got := part.leastNow(rctl.MemoryUse, now); got != want {
			t.Errorf("at %+v it is %d, want %d", now, got, want)
		}
	}
}

const amount, now = 100 * mib, time.Hour

// growersOf numbers them from 0, in place of their rules.
func growersOf(growths ...int64) *growers {
	all := &growers{all: map[hook.TotalKey]*grower{}}
	for i, bytes := range growths {
		all.all[hook.TotalKey{Rule: uint32(i)}] = &grower{amount: amount, at: now, uncertain: bytes, latest: bytes}
	}
	return all
}

func TestOnlyThoseWhoGrewMostAreBlamedAndOnlyOverTheAmount(t *testing.T) {
	for seed := range uint64(500) {
		random := rand.New(rand.NewPCG(seed, 26))
		growths, use := make([]int64, 1+random.IntN(8)), amount-4+random.Int64N(9)
		for i := range growths {
			growths[i] = random.Int64N(residentStep << random.IntN(8))
		}
		passed, _, _ := new(watcher).blame(growersOf(growths...), RealUse{Use: use}, nil, now, random.IntN(2) == 0)
		for i, bytes := range growths {
			want := use > amount && bytes >= residentStep && 2*bytes >= slices.Max(growths)
			if slices.Contains(passed, hook.TotalKey{Rule: uint32(i)}) != want {
				t.Errorf("seed %d: at %d bytes, of %v are blamed %v", seed, use, growths, passed)
			}
		}
	}
}

func TestPagesAreWalkedOnlyWhenGrowthCouldHaveUsedTheRoom(t *testing.T) {
	recent, old := &pageWalk{began: now - time.Second}, &pageWalk{began: now - 2*walkLifetime}
	for name, c := range map[string]struct {
		walk        *pageWalk
		growth      int64
		exact, want bool
	}{
		"never walked":            {nil, mib, false, true},
		"counted by a controller": {nil, 30 * mib, true, false},
		"a little growth":         {recent, mib, false, false},
		"much growth":             {recent, 30 * mib, false, true},
		"an old walk":             {old, mib, false, true},
	} {
		if _, room, got := new(watcher).blame(growersOf(c.growth), RealUse{Use: 60 * mib}, c.walk, now, c.exact); got != c.want || room != 40*mib {
			t.Errorf("%s: a walk: %v, with room for %d", name, got, room)
		}
	}
}
