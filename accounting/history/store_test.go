package history

import (
	"bytes"
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"log/slog"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.etcd.io/bbolt"

	"corral/rules/rctl"
)

var (
	three = time.Date(2026, 3, 1, 3, 0, 0, 0, time.UTC)
	ann   = user(1001)
)

func user(uid uint32) rctl.Subject { return rctl.Subject{Kind: rctl.User, ID: uid} }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newStore(t *testing.T) Store {
	s := Default
	s.Path = filepath.Join(t.TempDir(), "history.db")
	return s
}

func after(minutes int) time.Time { return three.Add(time.Duration(minutes) * time.Minute) }

// minuteOf has so many users from ann on, each at about that percent of a core.
func minuteOf(minutes, users int, percent float64) *Period {
	p := NewMinute(after(minutes))
	p.Seconds = 60
	for i := range users {
		usage := Amounts{rctl.PCPU: percent, rctl.MemoryUse: 100 << 20}
		for r := 0; i > 0 && r < int(rctl.MemoryUse); r++ {
			usage[r] = rand.Float64() * 1e9
		}
		entry := p.Of(user(ann.ID + uint32(i)))
		entry.Note(&usage, &usage, 60)
		entry.NoteCommand(Command{Name: "make", CPUSeconds: percent * 0.6, Ended: 2})
	}
	return p
}

func report(t *testing.T, s Store, since, until int) Report {
	t.Helper()
	r, err := MakeReport(s.Path, Query{Span: Span{after(since), after(until)}, UID: &ann.ID, By: rctl.PCPU})
	must(t, err)
	return r
}

func wantNear(t *testing.T, what string, got, want float64) {
	t.Helper()
	if math.Abs(got-want) > want/100 {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

func TestAmountsKeepElevenBits(t *testing.T) {
	for amount := 1.0; amount < 1e18; amount = math.Ceil(amount * 1.0007) {
		if got := unpack(pack(amount)); math.Abs(got-amount) > math.Floor(amount/2048) {
			t.Fatalf("%v comes back as %v", amount, got)
		}
	}
}

func TestAGapIsNoZero(t *testing.T) {
	s := newStore(t)
	must(t, s.Add([]*Period{minuteOf(0, 1, 20), minuteOf(1, 0, 0), minuteOf(4, 1, 100)}))
	r := report(t, s, 0, 6)
	if want := []Span{{after(2), after(4)}, {after(5), after(6)}}; !slices.EqualFunc(r.Gaps, want, func(a, b Span) bool { return a.Since.Equal(b.Since) && a.Until.Equal(b.Until) }) {
		t.Errorf("gaps: %v", r.Gaps)
	}
	got, series := r.Subjects[0], ""
	for _, mean := range got.Series {
		if series += " "; mean != nil {
			series += fmt.Sprintf("%.0f", *mean)
		}
	}
	if series != " 20 0   100 " || !got.PeakAt["pcpu"].Equal(after(4)) || got.Commands[0].Ended != 4 {
		t.Errorf("%q, %+v", series, got)
	}
	wantNear(t, "the mean", got.Mean["pcpu"], 40)
}

func TestHoursStandInForMinutesThatHaveGone(t *testing.T) {
	s := newStore(t)
	s.Size = MinSize
	for hour := range 4 {
		var minutes []*Period
		for minute := range 60 {
			minutes = append(minutes, minuteOf(60*hour+minute, 150, float64(10+hour)))
		}
		must(t, s.Add(minutes))
		must(t, s.shrink())
	}
	if info, err := os.Stat(s.Path); err != nil || info.Size() > MinSize || info.Mode().Perm() != 0o600 {
		t.Errorf("%+v, %v", info, err)
	}
	wantNear(t, "all the CPU time", report(t, s, 0, 240).Subjects[0].CPUSeconds, (10+11+12+13)*36)
	if old, recent := report(t, s, 10, 20), report(t, s, 230, 235); old.Seconds != 3600 || !old.Since.Equal(three) || recent.Seconds != 300 {
		t.Errorf("%v s from %v, and %v s", old.Seconds, old.Since, recent.Seconds)
	}
}

func TestAStepOfTheClockLosesNothing(t *testing.T) {
	const year = 365 * 24 * 60
	s := newStore(t)
	s.Keep = 3 * time.Hour
	for _, minute := range []int{0, year, 0, -year} {
		must(t, s.Add([]*Period{minuteOf(minute, 1, 50)}))
	}
	wantNear(t, "the CPU time", report(t, s, -year, year+1).Subjects[0].CPUSeconds, 120)
	must(t, s.Add([]*Period{minuteOf(60, 1, 50), minuteOf(120, 1, 50)}))
	if r := report(t, s, year, year+1); r.Seconds != 0 {
		t.Errorf("the hour that was written first is kept: %+v", r)
	}
}

func TestADamagedFileIsSetAside(t *testing.T) {
	s := newStore(t)
	for minute := range 3 {
		must(t, s.Add([]*Period{minuteOf(minute, 200, 50)}))
	}
	whole, err := os.ReadFile(s.Path)
	must(t, err)
	random, page := rand.NewChaCha8([32]byte{}), os.Getpagesize()
	damages := [][]byte{[]byte("text"), whole[:page], whole[:3*page], make([]byte, len(whole))}
	for at := 0; at < len(bytes.TrimRight(whole, "\x00")); at += page {
		damaged := bytes.Clone(whole)
		_, _ = random.Read(damaged[at : at+page])
		damages = append(damages, damaged)
	}
	for i, damaged := range damages {
		must(t, os.WriteFile(s.Path, damaged, 0o600))
		if r, err := MakeReport(s.Path, Query{Span: Span{three, after(3)}}); err == nil && r.Seconds < 180 && len(r.Gaps) == 0 {
			t.Errorf("damage %d shows no gap", i)
		}
		must(t, s.Add([]*Period{minuteOf(5, 1, 50)}))
		if r := report(t, s, 5, 6); r.Seconds != 60 {
			t.Errorf("after damage %d: %+v", i, r)
		}
	}
	if f := NewKeeper(s, nil).Feature(); !f.Degraded || !strings.Contains(f.Remedy, "history.db.damaged") {
		t.Errorf("%+v", f)
	}
}

func TestFormatOneOpens(t *testing.T) {
	packed, err := os.ReadFile("testdata/history-1.db.gz")
	must(t, err)
	unzipper, err := gzip.NewReader(bytes.NewReader(packed))
	must(t, err)
	data, err := io.ReadAll(unzipper)
	must(t, err)
	s := newStore(t)
	must(t, os.WriteFile(s.Path, data, 0o600))
	must(t, s.Add([]*Period{minuteOf(2, 1, 30)}))
	got := report(t, s, 0, 3).Subjects[0]
	wantNear(t, "the CPU time", got.CPUSeconds, 90)
	if got.Peak["memoryuse"] != 100<<20 || got.Commands[0].Name != "make" || got.Hits["user:1001:maxproc:deny=5"] != 7 {
		t.Errorf("%+v", got)
	}

	must(t, withFile(s.Path, false, func(db *bbolt.DB) error {
		return db.Update(func(tx *bbolt.Tx) error { return tx.Bucket(formatBucket).Put(versionKey, []byte("2")) })
	}))
	if err := s.Add(nil); err == nil || !strings.Contains(err.Error(), "a later Corral") || exists(s.damagedPath()) {
		t.Errorf("a later format: %v", err)
	}
}

func TestEachMinuteIsWrittenAsItEndsOrOnceItCanBe(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, began := newStore(t), time.Now()
		k, last := NewKeeper(s, slog.New(slog.DiscardHandler)), began
		ctx, stop := context.WithCancel(t.Context())
		defer synctest.Wait()
		defer stop()
		go k.Run(ctx, func(into *Period) (time.Duration, error) {
			seconds := time.Since(last).Seconds()
			into.Seconds, last = into.Seconds+seconds, time.Now()
			into.Of(ann).Note(&Amounts{rctl.PCPU: 50}, &Amounts{}, seconds)
			return 7 * time.Second, nil
		})
		wantWritten := func(seconds float64) Report {
			t.Helper()
			r, err := MakeReport(s.Path, Query{Span: Span{began, time.Now()}})
			must(t, err)
			wantNear(t, "what is written", r.Seconds, seconds)
			return r
		}
		k.NoteHit(Hit{Rule: rctl.Rule{Subject: ann, Resource: rctl.NThr, Action: rctl.Log, Per: rctl.User}, UID: ann.ID, IsUsers: true, Jail: "0"}, 3)
		time.Sleep(90 * time.Second)
		if hits := wantWritten(60).Subjects[0].Hits; hits["user:1001:nthr:log=0"] != 3 {
			t.Error(hits)
		}
		must(t, os.Rename(s.Path, s.Path+".away"))
		must(t, os.Mkdir(s.Path, 0o700))
		if time.Sleep(2 * time.Minute); !k.Feature().Degraded {
			t.Error(k.Feature())
		}
		must(t, os.Remove(s.Path))
		must(t, os.Rename(s.Path+".away", s.Path))
		must(t, k.Flush())
		wantWritten(210)
	})
}
