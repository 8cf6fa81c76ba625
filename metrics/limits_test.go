package metrics

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"corral/accounting"
	"corral/accounting/hook"
	"corral/accounting/usage"
	"corral/internal/nss"
	"corral/rules/rctl"
)

func user(uid int) rctl.Subject     { return rctl.Subject{Kind: rctl.User, ID: firstUID + uint32(uid)} }
func jail(name string) rctl.Subject { return rctl.Subject{Kind: rctl.Jail, Name: name} }

// directory names users by a function. The tests' uids are above those of /etc/passwd, which is asked first.
type directory struct {
	nss.System
	name func(uid uint32) (string, error)
}

const firstUID = 3_000_000

func (d directory) UserName(uid uint32) (string, error) { return d.name(uid - firstUID) }

func numberedName(uid uint32) (string, error) { return fmt.Sprint("u", uid), nil }

func limitOf(t testing.TB, text string, totals ...usage.Total) accounting.Limit {
	t.Helper()
	rule, err := rctl.ParseRule(text, nil)
	if err != nil {
		t.Fatal(err)
	}
	return accounting.Limit{Rule: rule, Totals: totals, Matches: 3}
}

// withProcesses returns subjects that each have one process.
func withProcesses(subjects ...rctl.Subject) (usages []accounting.SubjectUsage) {
	for _, subject := range subjects {
		usages = append(usages, accounting.SubjectUsage{Subject: subject, Usage: usage.Usage{rctl.MaxProc: 1}})
	}
	return usages
}

func limitsRegistry(now *accounting.Snapshot, userName func(uint32) (string, error), maxSubjects int) *Registry {
	registry := &Registry{Registry: prometheus.NewRegistry()}
	registry.RegisterLimits(NewLimits(func() (accounting.Snapshot, error) { return *now, nil }, nss.NewCacheOf(directory{name: userName}), nil, maxSubjects))
	return registry
}

// wantSeries checks the lines of a scrape that contain about, and that nothing was left out of it.
func wantSeries(t *testing.T, registry prometheus.Gatherer, about string, want ...string) {
	t.Helper()
	var complaints, got strings.Builder
	response := httptest.NewRecorder()
	handler(registry, slog.New(slog.NewTextHandler(&complaints, nil))).ServeHTTP(response, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	for line := range strings.Lines(response.Body.String()) {
		if line[0] != '#' && strings.Contains(line, about) {
			got.WriteString(line)
		}
	}
	if want := strings.Join(want, "\n"); strings.TrimSpace(got.String()) != want || complaints.Len() > 0 {
		t.Errorf("got\n%swant\n%s\n%s", &got, want, &complaints)
	}
}

func TestUsageAndLimitsAreInBaseUnitsWithEqualLabels(t *testing.T) {
	registry := limitsRegistry(&accounting.Snapshot{
		Subjects: []accounting.SubjectUsage{{Subject: user(7), Usage: usage.Usage{rctl.PCPU: 25, rctl.CPUTime: 1.5}}},
		Limits: []accounting.Limit{
			limitOf(t, "l:default:pcpu:deny=50/user", usage.Total{Subject: user(7), Usage: 25}),
			limitOf(t, "u:7:openfiles:log=9/process", usage.Total{Subject: rctl.Subject{Kind: rctl.Process, ID: 4321}, Usage: 4}),
			limitOf(t, "j:later:nthr:log=9"),
		},
	}, numberedName, 0)
	const rule = `resource="pcpu",rule="loginclass:default:pcpu:deny=50/user"`
	wantSeries(t, registry, `"pcpu"`,
		`corral_rule_limit{action="deny",name="u7",`+rule+`,subject="user"} 0.5`,
		`corral_rule_matches_total{action="deny",`+rule+`} 3`,
		`corral_rule_usage{action="deny",name="u7",`+rule+`,subject="user"} 0.25`,
		`corral_usage_cores{name="u7",resource="pcpu",subject="user"} 0.25`)
	wantSeries(t, registry, `"cputime"`, `corral_usage_seconds_total{name="u7",resource="cputime",subject="user"} 1.5`)
	wantSeries(t, registry, `corral_rule_usage{action="log"`,
		`corral_rule_usage{action="log",name="(largest)",resource="openfiles",rule="user:7:openfiles:log=9/process",subject="process"} 4`,
		`corral_rule_usage{action="log",name="later",resource="nthr",rule="jail:later:nthr:log=9",subject="jail"} 0`)
}

func processCount(kind, name string, count int) string {
	return fmt.Sprintf(`corral_usage_objects{name=%q,resource="maxproc",subject=%q} %d`, name, kind, count)
}

func TestSubjectsPastTheCapAreFoldedAndDepartedOnesExpire(t *testing.T) {
	now := &accounting.Snapshot{Subjects: withProcesses(user(5), user(6))}
	registry := limitsRegistry(now, numberedName, 2)
	wantSeries(t, registry, "maxproc", processCount("user", "u5", 1), processCount("user", "u6", 1))
	now.Subjects = withProcesses(user(1), user(2), user(5), user(6))
	wantSeries(t, registry, "maxproc", processCount("user", "(other)", 2), processCount("user", "u5", 1), processCount("user", "u6", 1))
	now.Subjects = withProcesses(user(1), user(6))
	wantSeries(t, registry, "maxproc", processCount("user", "u1", 1), processCount("user", "u6", 1))
}

func TestBudgetsNearestTheirLimitKeepTheirNames(t *testing.T) {
	var totals []usage.Total
	for uid := range 50 {
		totals = append(totals, usage.Total{Subject: user(uid), Usage: float64(uid)})
	}
	registry := limitsRegistry(&accounting.Snapshot{Limits: []accounting.Limit{limitOf(t, "l:x:nthr:log=99/user", totals...)}}, numberedName, 1)
	const rest = `",resource="nthr",rule="loginclass:x:nthr:log=99/user",subject="user"} `
	wantSeries(t, registry, "corral_rule_usage",
		`corral_rule_usage{action="log",name="(other)`+rest+"47",
		`corral_rule_usage{action="log",name="u48`+rest+"48",
		`corral_rule_usage{action="log",name="u49`+rest+"49")
}

func TestOddNamesCannotSpoilAScrape(t *testing.T) {
	now := &accounting.Snapshot{Subjects: withProcesses(jail("a\xff"), jail("a\xfe"), jail(`"a\xff"`), jail("x\"} 1\nforged"), user(1), user(2))}
	wantSeries(t, limitsRegistry(now, func(uint32) (string, error) { return "twin", nil }, 0), "maxproc",
		processCount("jail", `"\"a\\xff\""`, 1), processCount("jail", `"a\xfe"`, 1), processCount("jail", `"a\xff"`, 1),
		processCount("user", "twin", 1), processCount("user", "twin:3000002", 1), processCount("jail", "x\"} 1\nforged", 1))
}

func TestSlowDirectoryServerDoesNotHoldUpAScrape(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var down atomic.Bool
		registry := limitsRegistry(&accounting.Snapshot{Subjects: withProcesses(user(7))}, func(uint32) (string, error) {
			if time.Sleep(30 * time.Second); down.Load() {
				return "", errors.New("timed out")
			}
			return "joe", nil
		}, 0)
		for _, want := range []string{"3000007", "joe", "joe"} {
			start := time.Now()
			wantSeries(t, registry, "maxproc", processCount("user", want, 1))
			if waited := time.Since(start); waited > namePatience {
				t.Errorf("the scrape waited %v on the simulated clock", waited)
			}
			time.Sleep(10 * time.Minute)
			down.Store(true)
		}
	})
}

func BenchmarkScrapeOf1000Subjects(b *testing.B) {
	now := &accounting.Snapshot{Limits: []accounting.Limit{limitOf(b, "l:default:maxproc:deny=100/user")}}
	for uid := range 1000 {
		subject := accounting.SubjectUsage{Subject: user(uid * 7919 % 1000)}
		for resource := range subject.Usage {
			subject.Usage[resource] = float64(uid * resource)
		}
		now.Subjects = append(now.Subjects, subject)
		now.Limits[0].Totals = append(now.Limits[0].Totals, usage.Total{Subject: subject.Subject, Usage: float64(uid)})
	}
	serve := handler(limitsRegistry(now, numberedName, 0), slog.Default())
	request := httptest.NewRequest(http.MethodGet, "/metrics", nil)
	request.RemoteAddr = "127.0.0.1:1"
	b.ReportAllocs()
	for b.Loop() {
		serve.ServeHTTP(&httptest.ResponseRecorder{}, request)
	}
}

func TestAScrapeHasEachFamilyAndSeriesOnce(t *testing.T) {
	registry := limitsRegistry(&accounting.Snapshot{
		Subjects: withProcesses(jail("twin"), user(1), jail("twin")),
		Maps:     []hook.Occupancy{{Name: "accounts", Used: 1}},
	}, func(uint32) (string, error) { return "twin", nil }, 0)
	registry.MustRegister(collector{collect: func(out chan<- prometheus.Metric) { classifyMaps.collect(out, "pending", 2, 0) }})

	families, err := registry.Gather()
	if checked, checkErr := (prometheus.Gatherers{registry}).Gather(); err != nil || checkErr != nil || len(checked) != len(families) {
		t.Errorf("%d families became %d when checked: %v, %v", len(families), len(checked), err, checkErr)
	}
	wantSeries(t, registry, `"maxproc"`, processCount("jail", "twin", 1), processCount("user", "twin", 1))
	wantSeries(t, registry, "corral_bpf_map_entries",
		`corral_bpf_map_entries{map="accounts",part="account"} 1`, `corral_bpf_map_entries{map="pending",part="classify"} 2`)
}

func TestAPanicInASnapshotReachesTheCaller(t *testing.T) {
	registry := &Registry{Registry: prometheus.NewRegistry()}
	registry.RegisterLimits(NewLimits(func() (accounting.Snapshot, error) { panic("fault") }, nss.NewCache(), nil, 0))
	defer func() {
		if got := recover(); got != "fault" {
			t.Errorf("recovered %v", got)
		}
	}()
	_, _ = registry.Gather()
}

func TestACounterDoesNotFallWhenAMemberLeaves(t *testing.T) {
	var now accounting.Snapshot
	registry := limitsRegistry(&now, numberedName, 0)
	for _, step := range [][2]float64{{4, 4}, {1, 4}, {3, 6}} {
		now.Subjects = []accounting.SubjectUsage{{Subject: rctl.Subject{Kind: rctl.LoginClass, Name: "lab"}, Usage: usage.Usage{rctl.CPUTime: step[0]}}}
		wantSeries(t, registry, `"cputime"`, fmt.Sprint(`corral_usage_seconds_total{name="lab",resource="cputime",subject="loginclass"} `, step[1]))
	}
}

func TestTheOthersCounterGetsWhatEachUsesAmongThem(t *testing.T) {
	var now accounting.Snapshot
	registry := limitsRegistry(&now, numberedName, 1)
	for _, step := range []struct {
		seconds map[int]float64
		want    string
	}{
		{map[int]float64{1: 1, 2: 10, 3: 20}, "30"},
		{map[int]float64{1: 2, 3: 25}, "35"},
		{map[int]float64{1: 3}, ""},
		{map[int]float64{1: 4, 2: 11}, "36"},
	} {
		now.Subjects = nil
		for _, uid := range slices.Sorted(maps.Keys(step.seconds)) {
			now.Subjects = append(now.Subjects, accounting.SubjectUsage{Subject: user(uid), Usage: usage.Usage{rctl.CPUTime: step.seconds[uid]}})
		}
		var want []string
		if step.want != "" {
			want = append(want, `corral_usage_seconds_total{name="(other)",resource="cputime",subject="user"} `+step.want)
		}
		wantSeries(t, registry, `"(other)",resource="cputime"`, want...)
	}
}
