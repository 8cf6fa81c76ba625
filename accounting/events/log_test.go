package events

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"corral/rules/rctl"
)

func eventOf(t *testing.T, rule string, pid int, ruid uint32) Event {
	t.Helper()
	parsed, err := rctl.ParseRule(rule, nil)
	if err != nil {
		t.Fatal(err)
	}
	return Event{Rule: parsed, PID: pid, RUID: ruid, EUID: ruid + 1, Command: "cc1", Usage: 11}
}

// logged runs a ruleLog on a simulated clock, and returns its lines and the sum of their counts.
func logged(t *testing.T, report func(*ruleLog)) (lines []string, total int) {
	synctest.Test(t, func(t *testing.T) {
		log := newLog(func(message string, fields map[string]string) {
			count, _ := strconv.Atoi(fields["RCTL_COUNT"])
			lines, total = append(lines, message), total+count
		})
		ctx, stop := context.WithCancel(t.Context())
		go log.Run(ctx)
		report(log)
		stop()
		synctest.Wait()
	})
	return lines, total
}

func TestAThousandCrossingsGiveAFewLines(t *testing.T) {
	for _, subject := range []string{"user:7", "process:PID"} {
		lines, total := logged(t, func(log *ruleLog) {
			for pid := range 1000 {
				log.Report(eventOf(t, strings.Replace(subject, "PID", strconv.Itoa(pid), 1)+":nthr:log=10", pid, 7))
				time.Sleep(7 * time.Millisecond)
			}
			time.Sleep(time.Minute)
			if left := log.allTopics(); len(left) > 0 {
				t.Errorf("%d topics outlived their quiet period", len(left))
			}
		})
		if len(lines) != 3 || total != 1000 || !strings.HasSuffix(lines[1], ", and 713 more") {
			t.Errorf("%s: %d events in %q", subject, total, lines)
		}
	}
}

func TestLogWordingCannotBeForged(t *testing.T) {
	lines, _ := logged(t, func(log *ruleLog) {
		log.Report(eventOf(t, "user:7:nthr:log=1k", 99, 7))
		odd := eventOf(t, "jail:a*:nthr:log=1", 5, 0)
		odd.Command, odd.Jail = "x\nrctl: \xff", "a b"
		log.Report(odd)
		time.Sleep(time.Second)
	})
	want := []string{
		`rctl: rule "user:7:nthr:log=1024" matched by pid 99 (cc1), uid 8, jail 0`,
		`rctl: rule "jail:a*:nthr:log=1" matched by pid 5 ("x\nrctl: \xff"), uid 1, jail "a b"`,
	}
	if !slices.Equal(lines, want) {
		t.Errorf("got %q", lines)
	}
}

func TestNoCrossingGoesUncountedUnderOverload(t *testing.T) {
	const users = 2 * maxLogTopics
	lines, total := logged(t, func(log *ruleLog) {
		for uid := range uint32(users) {
			log.Report(eventOf(t, "loginclass:default:nthr:log=1/user", 1, uid))
		}
	})
	if total != users || len(lines) > maxLogTopics+100 {
		t.Errorf("%d events in %d lines, want %d", total, len(lines), users)
	}
}
