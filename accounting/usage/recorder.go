package usage

import (
	"cmp"
	"errors"
	"maps"
	"math"
	"runtime"
	"time"

	"corral/accounting/history"
	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/internal/pins"
	"corral/internal/proc"
	"corral/loader/cgroupfs"
	"corral/rules/rctl"
)

const (
	// After a sample, the Recorder rests sampleRest times its CPU time, within those bounds. It rests leastRest times in any case.
	sampleRest, leastRest     = 500, 100
	shortestRest, longestRest = time.Second, 5 * time.Second
	// While manyProcesses use under 1/quietShare of a core, it can rest for quietRest.
	manyProcesses, quietShare, quietRest = 1000, 5, 15 * time.Second
	// The kernel frees a process within lateEnding of its end.
	lateEnding = 30 * time.Second
	// longestSample is where the daemon must have been stopped, or the machine asleep. That is a gap.
	longestSample = 2 * time.Minute
)

func since(now, before running) running {
	for i := range now {
		now[i] = max(0, now[i]-before[i])
	}
	return now
}

// Recorder samples users, and the classes and jails that have a history. One goroutine uses it.
type Recorder struct {
	kernel *hook.Kernel
	memory *SharedMemory
	// credit is the time that looks at memory may take.
	credit time.Duration
	// first and last are the times of samples.
	first, last time.Duration
	activity    proc.Activity
	seen        map[hook.ProcessID]seenProcess
	tracks      map[plan.Subject]*track
	// owners has the tracks that each is charged to, during one sample.
	owners map[plan.Owner][]*track
}

type seenProcess struct {
	running  running
	resident int64
	at       time.Duration
}

// track follows one user or jail.
type track struct {
	// name has no Kind for a jail that has no history.
	name rctl.Subject
	// cgroup is "" until it is known.
	cgroup string
	origin history.Origin
	// running is its account's, when it was last there.
	running     running
	isAccounted bool
	at          time.Duration
	estimate
	sample
}

// sample is what a track's processes have done since the last.
type sample struct {
	used     running
	largest  Usage
	members  []Member
	commands map[[16]int8]commandUse
	// spike is the most that an ended process had, beyond what the last sample saw of it; and gone that part.
	spike, gone int64
}

type commandUse struct{ cpuTime, bytes, private, resident, ended int64 }

// NewRecorder has no sample yet.
func NewRecorder(k *hook.Kernel, memory *SharedMemory) *Recorder {
	return &Recorder{
		kernel: k, memory: memory, credit: mostCredit / 2,
		seen: map[hook.ProcessID]seenProcess{}, tracks: map[plan.Subject]*track{}, owners: map[plan.Owner][]*track{},
	}
}

// Sample is a history.Sampler. The first adds nothing.
func (r *Recorder) Sample(into *history.Period) (time.Duration, error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	began, now := threadTime(), hook.BootTime()
	if r.first == 0 || now-r.last > longestSample {
		r.first, r.last = now, now
	}
	clear(r.owners)
	for _, t := range r.tracks {
		clear(t.commands)
		t.sample = sample{members: t.members[:0], commands: t.commands}
	}
	seconds := (now - r.last).Seconds()
	// The pass may see any process.
	err := errors.Join(r.kernel.SetSampled(math.MaxInt64), r.kernel.TakeEndings(func(key *hook.EndedKey, ended *hook.Ended) { r.noteEnded(key, ended, now) }))
	survey, surveyErr := r.kernel.Survey(func(process *hook.Sample) { r.noteLive(process, now, seconds) })
	if err = errors.Join(err, surveyErr, r.kernel.SetSampled(hook.BootTime())); err != nil {
		r.first = 0
		return longestRest, err
	}
	r.record(into, &survey, now, seconds)
	maps.DeleteFunc(r.seen, func(_ hook.ProcessID, p seenProcess) bool { return now-p.at > lateEnding })
	maps.DeleteFunc(r.tracks, func(_ plan.Subject, t *track) bool { return now-t.at > lateEnding })
	cost := threadTime() - began
	r.lookAtNeediest(now)
	most := longestRest
	if survey.Processes >= manyProcesses && !r.activity.HasGrown((now-r.last)/quietShare) {
		most = quietRest
	}
	r.last = now
	return max(min(max(sampleRest*cost, shortestRest), most), min(leastRest*cost, longestSample/2)), nil
}

// Stop has the kernel keep no more endings.
func (r *Recorder) Stop() { _ = r.kernel.SetSampled(0) }

func (r *Recorder) trackOf(subject plan.Subject, now time.Duration) *track {
	t := r.tracks[subject]
	if t == nil {
		t = &track{estimate: estimate{lookedAt: now - time.Minute}, sample: sample{commands: map[[16]int8]commandUse{}}}
		if r.tracks[subject] = t; subject.Kind == account.AccountKindUSER {
			if !plan.IsInContainer(subject.Id) {
				t.name = rctl.Subject{Kind: rctl.User, ID: subject.Id}
			}
		} else if t.cgroup = cmp.Or(r.memory.jails.Find(subject.Id), r.kernel.GoneJail(subject.Id)); cgroupfs.IsServiceOrContainer(t.cgroup) {
			t.name = rctl.Subject{Kind: rctl.Jail, Name: t.cgroup}
		}
	}
	// At each sample, since a container can be renamed.
	if t.at != now && t.cgroup != "" {
		if plan.IsNamespace(subject) {
			t.name, t.origin = rctl.Subject{Kind: rctl.Jail, Name: t.cgroup[1:]}, history.Origin{Cgroup: t.cgroup}
		} else if c := r.memory.jails.Containers.Of(t.cgroup); c != nil && c.Name != "" {
			t.name, t.origin = rctl.Subject{Kind: rctl.Jail, Name: c.Name}, history.Origin{Cgroup: t.cgroup, Image: c.Image}
		}
	}
	if t.at = now; t.name.Kind == 0 && t.cgroup != "" && r.kernel.Plan().Jails[subject.Id] != "" {
		t.name = rctl.Subject{Kind: rctl.Jail, Name: t.cgroup}
	}
	return t
}

func (r *Recorder) tracksOf(owner *plan.Owner, now time.Duration) []*track {
	tracks, known := r.owners[*owner]
	if !known {
		tracks = append(tracks, r.trackOf(plan.SubjectOf(rctl.User, owner.Uid), now))
		for _, id := range owner.Path() {
			if t := r.trackOf(plan.SubjectOf(rctl.Jail, id), now); t.name.Kind != 0 {
				tracks = append(tracks, t)
			}
		}
		r.owners[*owner] = tracks
	}
	return tracks
}

// usedBy returns what a process has used since the last sample. Of one that was missed for long, that is not known.
func (r *Recorder) usedBy(id hook.ProcessID, totals running) (used running, before seenProcess) {
	before, wasSeen := r.seen[id]
	if started := time.Duration(id.StartNs); wasSeen || started > max(r.first, r.last-lateEnding) {
		used = since(totals, before.running)
	}
	return used, before
}

func (s *sample) add(comm *[16]int8, used *running, c commandUse) {
	for i := range used {
		s.used[i] += used[i]
	}
	old := s.commands[*comm]
	s.commands[*comm] = commandUse{
		old.cpuTime + used[0], old.bytes + used[rctl.ReadBPS-rctl.PCPU] + used[rctl.WriteBPS-rctl.PCPU],
		old.private + c.private, max(old.resident, c.resident), old.ended + c.ended,
	}
}

func (r *Recorder) noteEnded(key *hook.EndedKey, ended *hook.Ended, now time.Duration) {
	used, before := ended.Flows, seenProcess{}
	if key.Seen.Pid != 0 {
		used, before = r.usedBy(key.Seen, used)
	}
	for _, t := range r.tracksOf(&key.Owner, now) {
		t.add(&key.Comm, &used, commandUse{resident: ended.Peak, ended: ended.Count})
		t.largest[rctl.MemoryUse] = max(t.largest[rctl.MemoryUse], float64(ended.Peak))
		if ended.Peak-before.resident > t.spike {
			t.spike, t.gone = ended.Peak-before.resident, before.resident
		}
	}
}

func (r *Recorder) noteLive(process *hook.Sample, now time.Duration, seconds float64) {
	counters, member := hook.CountersOf(&process.Usage), memberOf(process)
	used, _ := r.usedBy(process.Identity.ID(), runningOf(counters))
	r.seen[process.Identity.ID()] = seenProcess{runningOf(counters), member.resident, now}
	usage := usageOf(counters, &used, seconds)
	for _, t := range r.tracksOf(&process.Owner, now) {
		t.add(&process.Identity.Comm, &used, commandUse{private: member.private, resident: member.resident})
		t.members = append(t.members, member)
		if !process.Identity.Exempt {
			t.largest.raise(&usage)
		}
	}
}

func (u *Usage) raise(to *Usage) {
	for resource, amount := range to {
		if amount > u[resource] {
			u[resource] = amount
		}
	}
}

func usageOf(counters *hook.Counters, used *running, seconds float64) (usage Usage) {
	for resource, amount := range counters {
		if r := rctl.Resource(resource); r < rctl.PCPU && amount > 0 {
			usage[r] = float64(amount) / float64(plan.Scale(r))
		} else if r >= rctl.PCPU && used[r-rctl.PCPU] > 0 && seconds > 0 {
			usage[r] = float64(used[r-rctl.PCPU]) / float64(plan.Scale(r)) / seconds
		}
	}
	return usage
}

// usageNow goes by the subject's account, which misses nothing. One that has gone, or was not followed, leaves the processes.
func (t *track) usageNow(entry *hook.Account, seconds float64) Usage {
	if entry == nil {
		t.isAccounted = false
		return usageOf(&hook.Counters{}, &t.used, seconds)
	}
	counters := hook.CountersOf(&entry.Usage)
	now := runningOf(counters)
	// One that has fallen was dropped for room, and opened again.
	if t.isAccounted && now[0] >= t.running[0] {
		t.used = since(now, t.running)
	}
	t.running, t.isAccounted = now, true
	return usageOf(counters, &t.used, seconds)
}

func (r *Recorder) record(into *history.Period, survey *hook.Survey, now time.Duration, seconds float64) {
	for subject := range survey.Accounts {
		if subject.Kind == account.AccountKindUSER || r.tracks[subject] != nil {
			r.trackOf(subject, now)
		}
	}
	type totals struct{ usage, largest Usage }
	p, classes := r.kernel.Plan(), map[uint32]*totals{}
	hasDefault := len(p.Subjects[rctl.Subject{Kind: rctl.LoginClass, Name: rctl.DefaultClass}]) > 0
	into.Seconds += seconds
	for subject, t := range r.tracks {
		if t.name.Kind == 0 {
			continue
		}
		usage := t.usageNow(survey.Accounts[subject], seconds)
		before := t.memory
		t.update(&t.sample, &usage)
		holds := usage[rctl.MaxProc]+usage[rctl.PseudoTerminals]+usage[rctl.NMsgq]+usage[rctl.NSem]+usage[rctl.NShm] > 0
		if seconds == 0 || !holds && t.used == (running{}) && len(t.commands) == 0 {
			continue
		}
		entry := into.Of(t.name)
		entry.Origin = t.origin
		entry.Note((*history.Amounts)(&usage), (*history.Amounts)(&t.largest), seconds)
		// An ending can come a sample late, when before no longer has the process.
		if t.noteCommands(entry); t.spike > 0 {
			entry.Peak[rctl.MemoryUse] = max(entry.Peak[rctl.MemoryUse], float64(min(max(before-t.gone, 0), t.memory)+t.gone+t.spike))
		}
		for _, gid := range survey.Classes[subject.Id] {
			if subject.Kind != account.AccountKindUSER || p.Classes[gid] == "" && (gid != plan.DefaultClass || !hasDefault) {
				continue
			} else if classes[gid] == nil {
				classes[gid] = &totals{}
			}
			classes[gid].usage.Add(usage)
			classes[gid].largest.raise(&t.largest)
			t.noteCommands(into.Of(p.NameOf(plan.SubjectOf(rctl.LoginClass, gid))))
		}
	}
	for gid, class := range classes {
		into.Of(p.NameOf(plan.SubjectOf(rctl.LoginClass, gid))).Note((*history.Amounts)(&class.usage), (*history.Amounts)(&class.largest), seconds)
	}
}

// mostCommands bounds what a user who keeps changing names can make the daemon hold for a minute.
const mostCommands = 1024

func (s *sample) noteCommands(into *history.Entry) {
	for comm, c := range s.commands {
		name := pins.Text(comm[:])
		if _, has := into.Commands[name]; !has && len(into.Commands) >= mostCommands {
			name = "(other)"
		}
		into.NoteCommand(history.Command{
			Name: name, CPUSeconds: time.Duration(c.cpuTime).Seconds(), Memory: float64(max(c.private, c.resident)), IOBytes: float64(c.bytes), Ended: float64(c.ended),
		})
	}
}
