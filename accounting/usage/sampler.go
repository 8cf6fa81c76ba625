// Package usage turns the kernel's totals into usage: rates from two passes, and the real use of
// memory that processes share.
package usage

import (
	"slices"
	"sync"
	"time"

	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/rules/rctl"
)

// Usage is an amount of each resource, indexed by rctl.Resource and in its unit.
type Usage [rctl.NumResources]float64

// Add sums all but nsemop, which is the largest call.
func (u *Usage) Add(more Usage) {
	largest := max(u[rctl.NSemop], more[rctl.NSemop])
	for resource := range u {
		u[resource] += more[resource]
	}
	u[rctl.NSemop] = largest
}

// Sampler turns passes into measurements. It is safe for concurrent use.
type Sampler struct {
	kernel *hook.Kernel

	mu       sync.Mutex
	readings readings
	// processes is how many there were at the last look.
	processes int
	users     map[plan.Subject]activity
}

// NewSampler has no earlier reading to take rates from.
func NewSampler(k *hook.Kernel) *Sampler { return &Sampler{kernel: k} }

// Measurement is the state of every account after a pass. It belongs to the caller.
type Measurement struct {
	hook.Survey
	now, before *reading
	// ratesAt is from when another measurement would have rates.
	ratesAt time.Duration
	members []Member
	// realUse replaces sums of memory and swap.
	realUse map[plan.LimitKey]int64
}

// Measure runs a pass, whose visit may be nil. Rates are 0 unless there is an earlier reading no older than maxAge.
func (s *Sampler) Measure(maxAge time.Duration, visit func(*hook.Sample)) (m *Measurement, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	m = &Measurement{now: s.readings.blankReading(), members: make([]Member, 0, s.processes+s.processes/8), realUse: map[plan.LimitKey]int64{}}
	m.Survey, err = s.kernel.Survey(func(process *hook.Sample) {
		m.members = append(m.members, memberOf(process))
		m.now.add(plan.SubjectOf(rctl.Process, process.Identity.Pid), hook.CountersOf(&process.Usage))
		if visit != nil {
			visit(process)
		}
	})
	if err != nil {
		return nil, err
	}
	for subject, entry := range m.Accounts {
		m.now.add(subject, hook.CountersOf(&entry.Usage))
	}
	m.now.at, s.processes = m.At, m.Processes
	if before := s.readings.record(m.now); before != nil && m.At-before.at <= maxAge {
		m.before = before
	}
	m.ratesAt = s.readings.newer.at + minRateInterval
	return m, nil
}

// MeasureRates waits for a second reading, if it takes one and wanted says so of the first.
func (s *Sampler) MeasureRates(wanted func(*Measurement) bool, visit func(*hook.Sample)) (*Measurement, error) {
	m, err := s.Measure(maxRateInterval, visit)
	if err != nil || m.before != nil || !wanted(m) {
		return m, err
	}
	time.Sleep(m.ratesAt - hook.BootTime())
	return s.Measure(MaxAverageInterval, visit)
}

// MeasureProcess is MeasureRates, and also finds one process.
func (s *Sampler) MeasureProcess(pid uint32, needsRates func(*hook.Sample) bool) (*Measurement, *hook.Sample, error) {
	var found *hook.Sample
	m, err := s.MeasureRates(func(*Measurement) bool {
		wanted := found != nil && needsRates(found)
		if wanted {
			found = nil
		}
		return wanted
	}, func(process *hook.Sample) {
		if process.Identity.Pid == pid {
			found = new(*process)
		}
	})
	if err == nil && found == nil {
		err = s.kernel.NoSuchProcess(pid)
	}
	return m, found, err
}

// usage converts a subject's counters to the units of rctl.
func (m *Measurement) usage(subject plan.Subject, c *hook.Counters) Usage {
	usage := rates(m.before, m.now, subject)
	for resource := range rctl.PCPU {
		usage[resource] = float64(max(0, c[resource])) / float64(plan.Scale(resource))
	}
	return usage
}

// OfProcess takes a sample of the same pass.
func (m *Measurement) OfProcess(process *hook.Sample) Usage {
	return m.usage(plan.SubjectOf(rctl.Process, process.Identity.Pid), hook.CountersOf(&process.Usage))
}

// Of sums a class from its users: one who has just joined brings a past that would otherwise show as a rate.
func (m *Measurement) Of(subject plan.Subject) (usage Usage) {
	if subject.Kind == account.AccountKindLOGINCLASS {
		for uid, classes := range m.Classes {
			if slices.Contains(classes, subject.Id) {
				usage.Add(m.Of(plan.SubjectOf(rctl.User, uid)))
			}
		}
	} else if entry := m.Accounts[subject]; entry != nil {
		usage = m.usage(subject, hook.CountersOf(&entry.Usage))
	}
	for _, resource := range []rctl.Resource{rctl.MemoryUse, rctl.SwapUse} {
		if use, found := m.realUse[plan.KeyOf(subject, resource)]; found {
			usage[resource] = float64(use)
		}
	}
	return usage
}

// userLingers keeps a user listed whose jobs run between two snapshots.
const userLingers = 5 * time.Minute

// activity is a user's CPU time, and when a snapshot first saw that.
type activity struct {
	cpuTime int64
	at      time.Duration
}

// Listed returns the users who hold anything or have lately run anything, the default class, the
// classes and jails that rules name, and the containers that have names.
func (s *Sampler) Listed(m *Measurement, p *plan.Plan, readTree func() plan.Tree) []plan.Subject {
	s.mu.Lock()
	defer s.mu.Unlock()
	hasContainers := false
	listed, users := []plan.Subject{plan.SubjectOf(rctl.LoginClass, plan.DefaultClass)}, make(map[plan.Subject]activity, len(s.users))
	for key, entry := range m.Accounts {
		if key.Kind != account.AccountKindUSER {
			continue
		} else if plan.IsInContainer(key.Id) {
			hasContainers = hasContainers || entry.Usage.Maxproc > 0
			continue
		}
		u, last := &entry.Usage, s.users[key]
		if last.cpuTime != u.CputimeNs {
			last = activity{u.CputimeNs, m.At}
		}
		if users[key] = last; u.Maxproc|u.Pseudoterminals|u.Nmsgq|u.Nsem|u.Nshm != 0 || last.cpuTime != 0 && m.At-last.at < userLingers {
			listed = append(listed, key)
		}
	}
	s.users = users
	for gid := range p.Classes {
		listed = append(listed, plan.SubjectOf(rctl.LoginClass, gid))
	}
	for id := range p.Jails {
		listed = append(listed, plan.SubjectOf(rctl.Jail, id))
	}
	if hasContainers {
		tree := readTree()
		for id, cgroup := range tree.Paths {
			if jail := plan.SubjectOf(rctl.Jail, id); p.Jails[id] == "" && tree.ContainerName(cgroup) != "" && !tree.Containers[cgroup].IsInPod() && !plan.IsNamespace(jail) {
				listed = append(listed, jail)
			}
		}
	}
	slices.SortFunc(listed, compareSubjects)
	return listed
}
