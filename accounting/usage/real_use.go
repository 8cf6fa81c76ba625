package usage

import (
	"slices"
	"time"

	"github.com/prometheus/procfs"

	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/internal/proc"
	"corral/rules/rctl"
)

// These mirror bpf/account.
const (
	residentStep = 128 << 10
	// SmallProcess is enough for sshd, a shell or kill, which the owner of a large one needs to end it.
	SmallProcess   = 8 << 20
	usualLibraries = 16 << 20
)

// Pages are a process's counts, in bytes.
type Pages struct{ resident, private, swapped int64 }

// PagesOf reads them from a sample.
func PagesOf(process *hook.Sample) Pages {
	return Pages{process.Usage.Memoryuse, process.Usage.PrivateBytes, process.Usage.Swapuse}
}

func (p Pages) mayBeShared() int64 { return p.resident - p.private }

// Size is how much the process has taken, as is_small of bpf/account/sharing.c sees it.
func (p Pages) Size() int64 { return max(p.private, p.resident-usualLibraries) + p.swapped }

// Member is a process of a user, class or jail.
type Member struct {
	identity hook.Identity
	owner    plan.Owner
	cpuTime  int64
	Pages
}

func memberOf(process *hook.Sample) Member {
	return Member{process.Identity, process.Owner, process.Usage.CputimeNs, PagesOf(process)}
}

// MembersOf runs a pass.
func (sm *SharedMemory) MembersOf(subject plan.Subject) (members []Member, err error) {
	finder := sm.kernel.Finder()
	err = sm.kernel.Pass(func(process *hook.Sample) {
		if m := memberOf(process); slices.Contains(finder.SubjectsOf(&m.owner), subject) {
			members = append(members, m)
		}
	})
	return members, err
}

// share is a member's part of the pages that it mapped, when it had those counts.
type share struct {
	Member
	memory, swap int64
}

// pageWalk is one walk of the members' page tables, which is slow.
type pageWalk struct {
	began  time.Duration
	shares []share
}

// walkPages leaves out a process that it cannot read, so the sum is never too high.
func (sm *SharedMemory) walkPages(members []Member, began time.Duration) *pageWalk {
	s := &pageWalk{began: began}
	for _, m := range members {
		part := share{m, m.resident, m.swapped}
		if len(members) > 1 && m.resident+m.swapped > 0 {
			part.memory, part.swap = 0, 0
			if process, err := procfs.NewProc(int(m.identity.Pid)); err == nil {
				rollup, _ := process.ProcSMapsRollup()
				part.memory, part.swap = int64(rollup.Pss), int64(rollup.SwapPss)
			}
			// Growth during the walk is in the share already. A fall is taken off it later.
			if process, alive := sm.kernel.LiveProcess(&m.identity); alive {
				now := PagesOf(process)
				part.private = max(m.private, now.private)
				part.resident = part.private + max(m.mayBeShared(), now.mayBeShared())
			}
		}
		s.shares = append(s.shares, part)
	}
	return s
}

// describes reports whether nothing has happened since to the members or their pages.
func (s *pageWalk) describes(members []Member) bool {
	return s != nil && slices.EqualFunc(s.shares, members, func(part share, m Member) bool { return part.Member == m })
}

// leastNow returns what a share is worth at least, given the counts of now.
func (part *share) leastNow(resource rctl.Resource, now Pages) int64 {
	if resource == rctl.SwapUse {
		return max(0, part.swap-max(0, part.swapped-now.swapped))
	}
	return max(0, part.memory+now.private-part.private-max(0, part.mayBeShared()-now.mayBeShared()))
}

// RealUse is the real use of a subject: never more than it, and equal to it just after a walk.
type RealUse struct {
	Use int64
	// Sum and private are the subject's account.
	Sum, private int64
	OfCgroup     bool
	// largest maps the most that may be shared.
	largest hook.Identity
}

// realUseOf is cheap. It also looks at processes that the walk may not have seen.
func (sm *SharedMemory) realUseOf(subject plan.Subject, resource rctl.Resource, s *pageWalk, others []hook.Identity) RealUse {
	before, _ := sm.kernel.Account(subject)
	var f RealUse
	var sharesPrivate int64
	var largest Member
	finder := sm.kernel.Finder()
	see := func(id *hook.Identity) (Pages, bool) {
		process, alive := sm.kernel.LiveProcess(id)
		m := memberOf(process)
		if !alive || !slices.Contains(finder.SubjectsOf(&m.owner), subject) {
			return Pages{}, false
		}
		if m.mayBeShared() > largest.mayBeShared() {
			largest = m
		}
		return m.Pages, true
	}
	if s != nil {
		for i := range s.shares {
			if now, isMember := see(&s.shares[i].identity); isMember {
				f.Use += s.shares[i].leastNow(resource, now)
				sharesPrivate += now.private
			}
		}
	}
	counted, ofCgroup := sm.jails.Use(subject, resource)
	if !ofCgroup {
		for i := range others {
			see(&others[i])
		}
	}
	after, _ := sm.kernel.Account(subject)
	f.Sum, f.OfCgroup, f.largest = hook.CountersOf(&after.Usage)[resource], ofCgroup, largest.identity
	if resource == rctl.MemoryUse {
		f.private = max(0, min(before.Usage.PrivateBytes, after.Usage.PrivateBytes, f.Sum))
	}
	if ofCgroup {
		// What a process took before it came is still counted where it was.
		f.Use = max(f.Use+counted, f.private)
	} else if resource == rctl.MemoryUse {
		f.Use = min(f.Sum, max(f.Use+max(0, f.private-sharesPrivate), f.private+mappedFiles(&largest), largest.resident))
	}
	return f
}

// mappedFiles returns the part of a process's RSS that is not anonymous.
func mappedFiles(m *Member) int64 {
	status, _ := proc.ReadStatus(int(m.identity.Pid))
	return min(int64(status.RssFile+status.RssShmem), m.mayBeShared())
}
