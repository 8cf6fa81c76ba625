// Package measure turns the kernel's totals into usage: rates from two passes, and the real use of
// memory that processes share.
package measure

import (
	"slices"
	"time"

	"corral/accounting/internal/kernel"
	"corral/accounting/internal/objects"
	"corral/accounting/internal/table"
	"corral/bpf/account"
	"corral/internal/pins"
	"corral/rules/rctl"
)

const (
	// A rate is measured over at least this long. CPU time is counted a tick at a time.
	minRateInterval = 500 * time.Millisecond
	// maxRateInterval is the longest that a rate asked for by hand is averaged over.
	maxRateInterval = 2 * time.Second
	// MaxAverageInterval is the same for snapshots, which do not wait.
	MaxAverageInterval = 5 * time.Minute
)

// Measurer turns passes into measurements. Its methods need the kernel's lock.
type Measurer struct {
	kernel  *kernel.Objects
	objects *objects.Scanner
	history history
}

func NewMeasurer(k *kernel.Objects, scanner *objects.Scanner) *Measurer {
	return &Measurer{kernel: k, objects: scanner}
}

// Usage has one for each resource, in its unit.
type Usage [rctl.NumResources]float64

// Measurement is the state of every account after a pass.
type Measurement struct {
	now, before *reading
	Accounts    map[kernel.SubjectKey]*account.AccountAccount
	Processes   int
	Threads     int
	members     []Member
	// realUse replaces sums of memory and swap.
	realUse map[kernel.LimitKey]int64
}

// Measure runs a pass. Rates are 0 unless there is an earlier reading no older than maxAge.
func (mr *Measurer) Measure(maxAge time.Duration, visit func(*kernel.Sample)) (m *Measurement, err error) {
	m = &Measurement{now: mr.history.blankReading(), Accounts: map[kernel.SubjectKey]*account.AccountAccount{}, realUse: map[kernel.LimitKey]int64{}}
	m.members = make([]Member, 0, mr.history.processes+mr.history.processes/8)
	found := objects.NewNamespaces(mr.history.processes)
	err = mr.kernel.RunPass(func(process *kernel.Sample) {
		found.See(process)
		m.Processes++
		m.members = append(m.members, memberOf(process))
		m.Threads += int(process.Usage.Nthr)
		m.now.add(kernel.SubjectOf(rctl.Process, process.Identity.Pid), kernel.CountersOf(&process.Usage))
		if visit != nil {
			visit(process)
		}
	})
	if err == nil {
		_, err = mr.objects.Reconcile(found, false)
	}
	if err != nil {
		return nil, err
	}
	for key, entry := range pins.Entries[kernel.SubjectKey, account.AccountAccount](mr.kernel.Maps.Accounts, &err) {
		m.Accounts[key] = new(*entry)
		m.now.add(key, kernel.CountersOf(&entry.Usage))
	}
	mr.history.processes = m.Processes
	if before := mr.history.record(m.now); before != nil && m.now.at-before.at <= maxAge {
		m.before = before
	}
	return m, err
}

// MeasureRates is measure, with a wait for a second reading if it takes one and wanted says so.
// It is called with the kernel's lock held, and lets go of it while it waits.
func (mr *Measurer) MeasureRates(wanted func(*Measurement) bool, visit func(*kernel.Sample)) (*Measurement, error) {
	m, err := mr.Measure(maxRateInterval, visit)
	if err != nil || m.before != nil || !wanted(m) {
		return m, err
	}
	wait := minRateInterval - (kernel.BootTime() - mr.history.newer.at)
	mr.kernel.Unlock()
	time.Sleep(wait)
	mr.kernel.Lock()
	return mr.Measure(MaxAverageInterval, visit)
}

// usage converts a holder's counters to the units of rctl.
func (m *Measurement) usage(holder kernel.SubjectKey, c *kernel.Counters) Usage {
	usage := m.rates(holder)
	for resource := range rctl.PCPU {
		usage[resource] = float64(max(0, c[resource])) / float64(kernel.Scale(resource))
	}
	return usage
}

// rates leaves the other resources 0.
func (m *Measurement) rates(holder kernel.SubjectKey) (usage Usage) {
	if m.before == nil {
		return usage
	}
	now, before := m.now.of(holder), m.before.of(holder)
	for i := range now.totals {
		resource := rctl.PCPU + rctl.Resource(i)
		usage[resource] = float64(max(0, now.totals[i]-before.totals[i])) / float64(kernel.Scale(resource)) / (m.now.at - m.before.at).Seconds()
	}
	return usage
}

func (m *Measurement) ProcessUsage(process *kernel.Sample) Usage {
	return m.usage(kernel.SubjectOf(rctl.Process, process.Identity.Pid), kernel.CountersOf(&process.Usage))
}

// AccountUsage sums a class from its users: a user who has just joined brings a past that would
// otherwise show as a rate.
func (m *Measurement) AccountUsage(holder kernel.SubjectKey) (usage Usage) {
	if holder.Kind == account.AccountKindLOGINCLASS {
		for key, user := range m.Accounts {
			if slices.Contains(user.Classes.Gids[:user.Classes.Count], holder.Id) {
				usage.Add(m.AccountUsage(key))
			}
		}
	} else if entry := m.Accounts[holder]; entry != nil {
		usage = m.usage(holder, kernel.CountersOf(&entry.Usage))
	}
	for _, resource := range table.MemoryResources {
		if use, found := m.realUse[kernel.LimitKeyOf(holder, resource)]; found {
			usage[resource] = float64(use)
		}
	}
	return usage
}

func (u *Usage) Add(more Usage) {
	largest := max(u[rctl.NSemop], more[rctl.NSemop])
	for resource := range u {
		u[resource] += more[resource]
	}
	u[rctl.NSemop] = largest
}

// MeasureProcess also finds one process.
func (mr *Measurer) MeasureProcess(pid uint32, needsRates func(*kernel.Sample) bool) (*Measurement, *kernel.Sample, error) {
	var found *kernel.Sample
	m, err := mr.MeasureRates(func(*Measurement) bool {
		wanted := found != nil && needsRates(found)
		if wanted {
			found = nil
		}
		return wanted
	}, func(process *kernel.Sample) {
		if process.Identity.Pid == pid {
			found = new(*process)
		}
	})
	if err == nil && found == nil {
		err = mr.kernel.NoSuchProcess(pid)
	}
	return m, found, err
}
