package accounting

import (
	"errors"
	"path"
	"slices"
	"time"

	"corral/bpf/account"
	"corral/rules/rctl"
)

// queryPatience is how long a question about a class waits for NSS.
const queryPatience = 5 * time.Second

var errSlowNSS = errors.New("the account database is not answering")

// Usage measures a subject. It takes half a second if the rates have not just been measured. A
// user, class or jail that does not exist uses nothing.
func (e *Engine) Usage(subject rctl.Subject) (Usage, error) {
	if subject.Kind == rctl.Process {
		e.mu.Lock()
		defer e.mu.Unlock()
		m, process, err := e.measureProcess(subject.ID, func(*sample) bool { return true })
		if err != nil {
			return Usage{}, err
		}
		return m.processUsage(process), nil
	}
	holders, err := e.holdersOf(subject)
	if err != nil {
		return Usage{}, err
	}
	sum := func(m *measurement) (usage Usage) {
		for _, holder := range holders {
			usage.add(m.accountUsage(holder))
		}
		return usage
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	m, err := e.measureRates(func(m *measurement) bool { return sum(m)[rctl.MaxProc] > 0 }, nil)
	if err != nil {
		return Usage{}, err
	}
	return sum(m), nil
}

// holdersOf returns the accounts that make up a user, class or jail.
func (e *Engine) holdersOf(subject rctl.Subject) (holders []subjectKey, err error) {
	switch {
	case subject.Kind == rctl.User:
		return []subjectKey{subjectOf(rctl.User, subject.ID)}, nil
	case subject.Kind == rctl.Jail:
		for _, id := range findJails(e.jails.list(), subject.Name) {
			holders = append(holders, subjectOf(rctl.Jail, id))
		}
		return holders, nil
	case subject.Name == rctl.DefaultClass:
		return []subjectKey{subjectOf(rctl.LoginClass, defaultClass)}, nil
	}
	if bound := e.table.Load().subjects[subject]; len(bound) > 0 {
		return bound, nil
	}
	// Without the credentials hook, only a pass finds a user who has not called exec.
	e.mu.Lock()
	err = e.runPass(nil)
	e.mu.Unlock()
	uids, unread := e.users()
	if err := errors.Join(err, unread); err != nil {
		return nil, err
	}
	if !e.classes.resolve([]string{subject.Name}, uids, queryPatience) {
		return nil, errSlowNSS
	}
	if gid, exists := e.classes.gid(subject.Name); exists {
		for uid, groups := range e.classes.memberships() {
			if uid != 0 && slices.Contains(groups, gid) {
				holders = append(holders, subjectOf(rctl.User, uid))
			}
		}
	}
	return holders, nil
}

func (e *Engine) measureProcess(pid uint32, needsRates func(*sample) bool) (*measurement, *sample, error) {
	var found *sample
	m, err := e.measureRates(func(*measurement) bool {
		wanted := found != nil && needsRates(found)
		if wanted {
			found = nil
		}
		return wanted
	}, func(process *sample) {
		if process.Identity.Pid == pid {
			found = new(*process)
		}
	})
	if err == nil && found == nil {
		err = e.noSuchProcess(pid)
	}
	return m, found, err
}

// Applicable returns the rules that cover a process.
func (e *Engine) Applicable(pid int) ([]Applied, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	covers := func(process *sample) []cover {
		if process.Identity.Exempt {
			return nil
		}
		return e.table.Load().allCovers(e.standings().of(process))
	}
	m, process, err := e.measureProcess(uint32(pid), func(process *sample) bool { return anyRate(covers(process)) })
	if err != nil {
		return nil, err
	}
	return e.applied(m, covers(process), process), nil
}

// ApplicableTo returns the rules that would cover a new process of a user, of some user of a class,
// or in a jail. Where the subject does not settle whose total a rule looks at, the Holder has only
// its Kind.
func (e *Engine) ApplicableTo(subject rctl.Subject) ([]Applied, error) {
	if subject.Kind == rctl.Process {
		return e.Applicable(int(subject.ID))
	}
	covers, err := e.imagine(subject)
	if err != nil {
		return nil, err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	m, err := e.measureRates(func(*measurement) bool { return anyRate(covers) }, nil)
	if err != nil {
		return nil, err
	}
	applied := e.applied(m, covers, &sample{})
	// A rule may precede its class or jail.
	for _, rule := range e.rules {
		if rule.Subject == subject && len(e.table.Load().subjects[subject]) == 0 {
			holder := rctl.Subject{Kind: rule.Per}
			if rule.Per == subject.Kind {
				holder = subject
			}
			applied = append(applied, Applied{rule, Budget{Holder: holder}})
		}
	}
	return applied, nil
}

// anyUser is the uid of an imagined process whose user is left open. The kernel gives it to nobody.
const anyUser = ^uint32(0)

func (e *Engine) imagine(subject rctl.Subject) ([]cover, error) {
	t := e.table.Load()
	s := standing{owner: owner{Uid: anyUser, Jails: [maxDepth]uint32{rootCgroupID}}}
	switch subject.Kind {
	case rctl.User:
		if len(t.classes) > 0 && !e.classes.resolve(nil, []uint32{subject.ID}, queryPatience) {
			return nil, errSlowNSS
		}
		s.owner.Uid = subject.ID
		s.classes, _ = classesOf(subject.ID, e.classes.memberships()[subject.ID], t.classes)
	case rctl.LoginClass:
		var groups []uint32
		for _, key := range t.subjects[subject] {
			groups = append(groups, key.Id)
		}
		s.classes, _ = classesOf(anyUser, groups, t.classes)
	case rctl.Jail:
		cgroups := e.jails.list()
		var covers []cover
		for _, id := range findJails(cgroups, subject.Name) {
			s.owner.Jails = ancestry(cgroups, cgroups[id])
			for _, cover := range t.allCovers(&s) {
				if !slices.Contains(covers, cover) {
					covers = append(covers, cover)
				}
			}
		}
		return covers, nil
	}
	return t.allCovers(&s), nil
}

func ancestry(cgroups map[uint32]string, cgroup string) (ids [maxDepth]uint32) {
	line := []string{cgroup}
	for line[0] != "/" {
		line = slices.Insert(line, 0, path.Dir(line[0]))
	}
	for id, other := range cgroups {
		if level := slices.Index(line, other); level >= 0 {
			ids[level] = id
		}
	}
	return ids
}

func (t *table) allCovers(s *standing) (covers []cover) {
	for resource := range rctl.Resource(rctl.NumResources) {
		covers = append(covers, t.covers(s, resource)...)
	}
	return covers
}

func anyRate(covers []cover) bool {
	return slices.ContainsFunc(covers, func(c cover) bool { return isRate(c.rule.Resource) })
}

func (e *Engine) applied(m *measurement, covers []cover, process *sample) (applied []Applied) {
	for _, cover := range covers {
		budget := Budget{Holder: e.nameOf(cover.holder), Usage: m.accountUsage(cover.holder)[cover.rule.Resource]}
		if cover.holder.Kind == account.AccountKindPROCESS {
			budget.Usage = m.processUsage(process)[cover.rule.Resource]
		} else if cover.holder == subjectOf(rctl.User, anyUser) {
			budget.Holder = rctl.Subject{Kind: cover.rule.Per}
		}
		applied = append(applied, Applied{cloneFor(cover.rule, process.Identity.Pid), budget})
	}
	return applied
}

func (e *Engine) nameOf(holder subjectKey) rctl.Subject {
	subject, t := rctl.Subject{Kind: rctl.Kind(holder.Kind)}, e.table.Load()
	switch {
	case subject.Kind == rctl.LoginClass && holder.Id == defaultClass:
		subject.Name = rctl.DefaultClass
	case subject.Kind == rctl.LoginClass:
		subject.Name = t.classes[holder.Id]
	case subject.Kind == rctl.Jail:
		if subject.Name = t.jails[holder.Id]; subject.Name == "" {
			subject.Name = e.jails.name(holder.Id)
		}
	default:
		subject.ID = holder.Id
	}
	return subject
}
