package events

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"time"

	"corral/accounting/cgroup"
	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/internal/pins"
)

const (
	queueSize = 4096
	// burstInterval is how often a rule that goes on denying or pausing a user is told of.
	burstInterval = 250 * time.Millisecond
	// maxTold is twice what the kernel's map of tallies holds.
	maxTold = 1 << 13
)

var errBacklog = errors.New("matches come faster than they can be reported")

// Queue takes events from their reader, which must not wait, and folds bursts of them into counts.
type Queue struct {
	kernel  *hook.Kernel
	jails   *cgroup.Jails
	report  func(Event)
	backlog *backlog[hook.Event]
	// inherited are the counts that the previous daemon left, and so has told.
	inherited map[hook.TallyKey]uint64
}

// NewQueue has report called by Run and TellHeld.
func NewQueue(k *hook.Kernel, jails *cgroup.Jails, report func(Event)) (*Queue, error) {
	inherited, err := k.Tallies()
	return &Queue{kernel: k, jails: jails, report: report, backlog: newBacklog[hook.Event](queueSize, queueSize/2), inherited: inherited}, err
}

// Add counts a failure if there is no room.
func (q *Queue) Add(event hook.Event) {
	if !q.backlog.add(tallyOf(&event).Uid, event) {
		q.kernel.Failures.Note(hook.FailedNotice, errBacklog)
	}
}

// tallyOf mirrors count_match() of bpf/account/enforce.c.
func tallyOf(event *hook.Event) hook.TallyKey {
	if plan.IsInContainer(event.Ruid) {
		return hook.TallyKey{Rule: event.Rule, Uid: plan.InContainer(event.Jail)}
	}
	return hook.TallyKey{Rule: event.Rule, Uid: event.Ruid}
}

// TellHeld reports a process that cannot go on under a memoryuse:deny.
func (q *Queue) TellHeld(event *hook.Event) { q.tellWith(event, Event{Held: true}) }

func (q *Queue) tell(event *hook.Event, count uint64) {
	q.tellWith(event, Event{Count: count, Refused: event.Kind == account.AccountEventKindEVENT_DENIAL})
}

func (q *Queue) tellWith(event *hook.Event, e Event) {
	process := &event.Identity
	// The text of an inherited rule may not have been read.
	if rule := q.kernel.Plan().ByID[event.Rule]; rule.Per != 0 {
		e.Rule, e.PID, e.RUID, e.EUID, e.Command = rule.CloneFor(process.Pid), int(process.Pid), plan.RealUID(event.Ruid), process.Euid, pins.Text(process.Comm[:])
		e.Jail, e.Usage, e.DryRun = cmp.Or(q.jails.Name(event.Jail), q.kernel.GoneJail(event.Jail), "(gone)"), float64(event.Usage)/float64(plan.Scale(rule.Resource)), q.kernel.IsDryRun()
		e.Container, e.IsNoUsers = q.jails.ContainerAround(e.Jail), plan.IsInContainer(event.Ruid)
		q.report(e)
	}
}

// Run tells of every match, and for denials and pauses with a count.
func (q *Queue) Run(ctx context.Context) {
	// The latest event of each rule and user in a burst, and how much of each count has been told.
	bursts, told := map[hook.TallyKey]hook.Event{}, q.inherited
	flush := func(key hook.TallyKey, latest hook.Event) bool {
		matches, _ := q.kernel.Tally(key)
		if matches < told[key] {
			// The kernel dropped the tally for room, and may have begun it again.
			delete(told, key)
		}
		count := matches - told[key]
		if count > 0 {
			told[key] = matches
			q.tell(&latest, count)
		}
		return count > 0
	}
	var due <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case event := <-q.backlog.waiting:
			key := tallyOf(&event)
			q.backlog.taken(key.Uid)
			if event.Kind == account.AccountEventKindEVENT_MATCH || event.Kind == account.AccountEventKindEVENT_SIGNAL {
				q.tell(&event, 1)
				continue
			}
			if _, bursting := bursts[key]; !bursting && !flush(key, event) && told[key] == 0 {
				// The previous daemon's programs, which run a little longer, may keep no tally.
				q.tell(&event, 1)
			}
			bursts[key] = event
		case <-due:
			due = nil
			maps.DeleteFunc(bursts, func(key hook.TallyKey, latest hook.Event) bool { return !flush(key, latest) })
			if len(told) > maxTold {
				maps.DeleteFunc(told, func(key hook.TallyKey, _ uint64) bool {
					_, kept := q.kernel.Tally(key)
					return !kept
				})
			}
		}
		if due == nil && len(bursts) > 0 {
			due = time.After(burstInterval)
		}
	}
}
