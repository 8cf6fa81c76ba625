package hook

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/internal/pins"
	"corral/rules/rctl"
)

// Pass brings every total up to date, and shows each process to visit, which may be nil and must not
// wait for the Kernel. The totals are complete only when it returns.
func (k *Kernel) Pass(visit func(*Sample)) error {
	return k.locked(func() error { return k.pass(visit) })
}

func (k *Kernel) pass(visit func(*Sample)) error {
	if err := runIterator(k.tasks, visit); err != nil {
		return fmt.Errorf("run a pass: %w", err)
	}
	return nil
}

// audience is whom a change of rules concerns, as only_user of bpf/account/pass.c has it.
type audience uint64

const everyone audience = 0

// audienceOf is one user if two plans differ only in rules on that user's own totals.
func audienceOf(next, old *plan.Plan) (only audience) {
	if old.Inherited || !maps.Equal(old.Exemptions, next.Exemptions) || !maps.EqualFunc(old.Groups, next.Groups, slices.Equal) {
		return everyone
	}
	looksWider := func(limit plan.Limit) bool { return limit.Per > account.AccountKindUSER }
	for _, p := range []*plan.Plan{old, next} {
		for key, limits := range p.Limits {
			// The rlimits on locked memory go by the sums of a whole pass.
			if rctl.Resource(key.Resource) == rctl.MemoryLocked {
				return everyone
			} else if slices.Equal(old.Limits[key], next.Limits[key]) {
				continue
			}
			user := audience(key.Subject.Id) + 1
			if only = cmp.Or(only, user); only != user || key.Subject.Kind != account.AccountKindUSER || slices.ContainsFunc(limits, looksWider) {
				return everyone
			}
		}
	}
	return only
}

// narrowed runs a job whose passes visit only the processes of an audience.
func (k *Kernel) narrowed(only audience, job func() error) error {
	return errors.Join(k.set(account.AccountVarOnlyUser, only), job(), k.set(account.AccountVarOnlyUser, everyone))
}

func runIterator[Record any](iterator *link.Iter, visit func(*Record)) error {
	output, err := iterator.Open()
	if err != nil {
		return err
	}
	defer output.Close()
	return pins.ReadIterator(output, visit)
}

// iterateMap runs one of the MapIterators over a map. Where they are refused, Features says what is lost.
func (k *Kernel) iterateMap(program string, over *ebpf.Map) error {
	if k.Refused()[plan.MapIterators] != "" {
		return nil
	}
	iterator, err := link.AttachIter(link.IterOptions{Program: k.programs.Programs[program], Map: over})
	if err != nil {
		return err
	}
	defer iterator.Close()
	return runIterator[byte](iterator, nil)
}

// Survey is every account after a pass that began At a time.
type Survey struct {
	At       time.Duration
	Accounts map[plan.Subject]*Account
	// Classes has those of each user.
	Classes            map[uint32][]uint32
	Processes, Threads int
}

// Survey is Pass, and also looks for the objects that no hook counts.
func (k *Kernel) Survey(visit func(*Sample)) (s Survey, err error) {
	err = k.locked(func() error {
		s = Survey{At: BootTime(), Accounts: map[plan.Subject]*Account{}, Classes: map[uint32][]uint32{}}
		found := newNamespaces(k.entries[account.AccountMapProcesses])
		err := k.pass(func(process *Sample) {
			s.Processes, s.Threads = s.Processes+1, s.Threads+int(process.Usage.Nthr)
			found.see(process)
			visit(process)
		})
		if err == nil {
			err = k.reconcile(found, k.objectsInDoubt)
		}
		if err != nil {
			return err
		}
		for key, entry := range pins.Entries[plan.Subject, Account](k.maps.Accounts, &err) {
			if s.Accounts[key] = new(*entry); key.Kind == account.AccountKindUSER {
				s.Classes[key.Id] = k.gidsIn(&entry.Classes)
			}
		}
		k.entries[account.AccountMapAccounts], k.entries[account.AccountMapProcesses], k.entries[account.AccountMapThreads] = len(s.Accounts), s.Processes, s.Threads
		return err
	})
	return s, err
}

// Occupancy says how full a map is.
type Occupancy struct {
	Name      string
	Used, Max int
}

// Stats returns the matches of each rule by its id, and how full the maps were at the last Survey.
func (k *Kernel) Stats() (matches map[uint32]uint64, occupancy []Occupancy, err error) {
	err = k.locked(func() (err error) {
		matches = map[uint32]uint64{}
		for id, entry := range pins.Entries[uint32, account.AccountRule](k.maps.Rules, &err) {
			matches[id] = entry.Matches
		}
		p := k.Plan()
		for name, used := range merged(k.entries, map[string]int{
			account.AccountMapObjects: k.entries[account.AccountMapObjects], account.AccountMapLimits: len(p.Limits), account.AccountMapRules: len(matches),
			account.AccountMapNamedClasses: len(p.Classes), account.AccountMapNamedJails: len(p.Jails),
			account.AccountMapHeritage: pins.CountEntries(k.maps.Heritage, &err), account.AccountMapMembers: pins.CountEntries(k.maps.Members, &err),
		}) {
			occupancy = append(occupancy, Occupancy{name, used, int(k.programs.Capacity(name))})
		}
		return err
	})
	return matches, occupancy, err
}
