package events

import (
	"context"
	"fmt"
	"io"
	"log/syslog"
	"maps"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/coreos/go-systemd/v22/journal"
	"golang.org/x/time/rate"

	"corral/internal/eventlog"
	"corral/rules/rctl"
)

const (
	// After a line, further events of its rule by its user are only counted for this long.
	logQuietPeriod = 5 * time.Second
	// A rule that goes on denying or pausing doubles that, up to this.
	longestQuietPeriod = time.Minute
	linesPerSecond     = 10
	// Past this many, events of other rules and users share one line.
	maxLogTopics = 4096
)

// ruleLog is the log action. Report never waits for the log.
type ruleLog struct {
	// userName may be nil. It returns "" for a uid without a name.
	userName func(uid uint32) string

	write func(message string, fields map[string]string)
	ready chan *logTopic

	mu     sync.Mutex
	topics map[logKey]*logTopic
}

type logKey struct {
	rule      rctl.Rule
	ruid      uint32
	container string
	held      bool
}

// logTopic is at any time in ready, or waiting out its quiet period.
type logTopic struct {
	key   logKey
	first Event
	count uint64
	quiet time.Duration
}

// newSystemLog returns a ruleLog that writes to the journal or to syslog, and to stderr unless that is
// the journal too.
func newSystemLog(stderr io.Writer) *ruleLog {
	stderrIsJournal, _ := journal.StderrIsJournalStream()
	return newLog(func(message string, fields map[string]string) {
		fields["SYSLOG_IDENTIFIER"] = eventlog.Identifier
		inJournal := journal.Enabled() && journal.Send(message, journal.PriWarning, fields) == nil
		line := fmt.Sprintf("%s usage=%s count=%s", message, fields["RCTL_USAGE"], fields["RCTL_COUNT"])
		if !inJournal {
			_ = eventlog.Syslog(syslog.LOG_DAEMON|syslog.LOG_WARNING, eventlog.Identifier, line)
		}
		if !inJournal || !stderrIsJournal {
			fmt.Fprintln(stderr, line)
		}
	})
}

func newLog(write func(string, map[string]string)) *ruleLog {
	return &ruleLog{write: write, ready: make(chan *logTopic, maxLogTopics+1), topics: map[logKey]*logTopic{}}
}

// Report logs a event, at once or as part of a count.
func (l *ruleLog) Report(event Event) {
	// The clones of a process rule are one rule to a reader.
	key := logKey{event.Rule.CloneFor(0), event.RUID, event.Container, event.Held}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.topics[key] == nil && len(l.topics) >= maxLogTopics {
		key = logKey{}
	}
	topic := l.topics[key]
	if topic == nil {
		topic = &logTopic{key: key}
		l.topics[key] = topic
		l.ready <- topic
	}
	if topic.count == 0 {
		topic.first = event
	}
	topic.count += max(event.Count, 1)
}

// Run writes the lines until ctx ends, and then those that were waiting.
func (l *ruleLog) Run(ctx context.Context) {
	limiter := rate.NewLimiter(linesPerSecond, linesPerSecond)
	for {
		select {
		case topic := <-l.ready:
			_ = limiter.Wait(ctx)
			l.flush(topic)
			if action := topic.key.rule.Action; action != rctl.Deny && action != rctl.Throttle {
				topic.quiet = 0
			}
			topic.quiet = min(max(2*topic.quiet, logQuietPeriod), longestQuietPeriod)
			time.AfterFunc(topic.quiet, func() { l.endQuiet(topic) })
		case <-ctx.Done():
			for _, topic := range l.allTopics() {
				l.flush(topic)
			}
			return
		}
	}
}

func (l *ruleLog) allTopics() []*logTopic {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Collect(maps.Values(l.topics))
}

func (l *ruleLog) endQuiet(topic *logTopic) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if topic.count == 0 {
		delete(l.topics, topic.key)
	} else {
		l.ready <- topic
	}
}

func (l *ruleLog) flush(topic *logTopic) {
	l.mu.Lock()
	c, count := topic.first, topic.count
	topic.count = 0
	l.mu.Unlock()
	if count == 0 {
		return
	}
	message := fmt.Sprintf(`rctl: rule "%s" matched by pid %d (%s), uid %d, jail %s`, c.Rule, c.PID, eventlog.Quote(c.Command), c.EUID, c.place())
	fields := c.fields()
	if verb := map[rctl.Action]string{rctl.Deny: "denied", rctl.Throttle: "throttled"}[c.Rule.Action]; verb != "" && !c.DryRun {
		message = fmt.Sprintf(`rctl: rule "%s" %s pid %d (%s), user %s, jail %s`, c.Rule, verb, c.PID, eventlog.Quote(c.Command), l.describeUser(c.RUID), c.place())
	}
	if c.Held {
		message = fmt.Sprintf(`rctl: rule "%s" holds pid %d (%s), user %s, jail %s, until memory is freed or the rule is raised`,
			c.Rule, c.PID, eventlog.Quote(c.Command), l.describeUser(c.RUID), c.place())
	} else if c.Setting != "" {
		fields["RCTL_SETTING"] = c.Setting
		message = fmt.Sprintf(`%s of %s, user %s: a process %s`, c.Setting, c.place(), l.describeUser(c.RUID), c.outcome())
	}
	if count > 1 {
		message += fmt.Sprintf(", and %d more", count-1)
	}
	if c.DryRun {
		message += " (dry run)"
	}
	fields["RCTL_COUNT"] = strconv.FormatUint(count, 10)
	l.write(message, fields)
}

func (l *ruleLog) describeUser(uid uint32) string {
	if l.userName != nil {
		if name := l.userName(uid); name != "" {
			return fmt.Sprintf("%s (uid %d)", eventlog.Quote(name), uid)
		}
	}
	return fmt.Sprint(uid)
}
