package rctl

import (
	"fmt"
	"strings"

	"golang.org/x/sys/unix"
)

// Resource is something that is accounted. The values count from 0 in the order of `rctl -u`.
type Resource uint8

// The resources.
const (
	CPUTime Resource = iota
	DataSize
	StackSize
	CoreDumpSize
	MemoryUse
	MemoryLocked
	MaxProc
	OpenFiles
	VMemoryUse
	PseudoTerminals
	SwapUse
	NThr
	MsgqQueued
	MsgqSize
	NMsgq
	NSem
	NSemop
	NShm
	ShmSize
	WallClock
	PCPU
	ReadBPS
	WriteBPS
	ReadIOPS
	WriteIOPS
)

// NumResources is the number of resources; `for r := range Resource(NumResources)` visits them.
const NumResources = 25

// Unit is what a resource's amounts count.
type Unit uint8

// The units.
const (
	Count Unit = iota
	Bytes
	Seconds
	Percent // of one core
	BytesPerSecond
	OperationsPerSecond
)

// Trait is a set of facts about how Linux keeps a resource.
type Trait uint8

// The traits.
const (
	// Held goes with a process to a new user or jail. What it has used up stays behind.
	Held Trait = 1 << iota
	// OfObject is a SysV object's or a pty's, and stays charged to its creator.
	OfObject
	// Mapped is a part of the address space.
	Mapped
	// Paged is in pages, which processes may share.
	Paged
	// Forked grows with a fork.
	Forked
	// OnlyRlimit has no hook that can fail the calls which use it.
	OnlyRlimit
	// NotPerProcess can outlive the process that made it.
	NotPerProcess
)

// Rlimit is a limit of setrlimit(2).
type Rlimit struct {
	Name   string
	Number int
}

// Info describes a resource.
type Info struct {
	Name   string
	Unit   Unit
	Traits Trait
	// Counter is its field in the BPF maps, if that is not its name. Pinned maps keep their fields' names.
	Counter string
	// Rlimit and CgroupFile are what Linux has to limit it, if anything.
	Rlimit     Rlimit
	CgroupFile string
	// leastToRun is about what a shell takes to start and run one command.
	leastToRun uint64
}

// resources is also the source of bpf/account/resources.h.
var resources = [NumResources]Info{
	CPUTime:         {Name: "cputime", Unit: Seconds, Counter: "cputime_ns", leastToRun: 1},
	DataSize:        {Name: "datasize", Unit: Bytes, Traits: Held | Mapped | Forked, Rlimit: Rlimit{"RLIMIT_DATA", unix.RLIMIT_DATA}, leastToRun: 512 << 10},
	StackSize:       {Name: "stacksize", Unit: Bytes, Traits: Held | Mapped | Forked, Rlimit: Rlimit{"RLIMIT_STACK", unix.RLIMIT_STACK}, leastToRun: 256 << 10},
	CoreDumpSize:    {Name: "coredumpsize", Unit: Bytes, Traits: OnlyRlimit, Rlimit: Rlimit{"RLIMIT_CORE", unix.RLIMIT_CORE}},
	MemoryUse:       {Name: "memoryuse", Unit: Bytes, Traits: Held | Paged, CgroupFile: "memory.high", leastToRun: 2 << 20},
	MemoryLocked:    {Name: "memorylocked", Unit: Bytes, Traits: Held | Mapped | Forked | OnlyRlimit, Rlimit: Rlimit{"RLIMIT_MEMLOCK", unix.RLIMIT_MEMLOCK}},
	MaxProc:         {Name: "maxproc", Traits: Held | Forked, CgroupFile: "pids.max", leastToRun: 1},
	OpenFiles:       {Name: "openfiles", Traits: Held | Forked, Rlimit: Rlimit{"RLIMIT_NOFILE", unix.RLIMIT_NOFILE}, leastToRun: 4},
	VMemoryUse:      {Name: "vmemoryuse", Unit: Bytes, Traits: Held | Mapped | Forked, Rlimit: Rlimit{"RLIMIT_AS", unix.RLIMIT_AS}, leastToRun: 4 << 20},
	PseudoTerminals: {Name: "pseudoterminals", Traits: OfObject | NotPerProcess},
	SwapUse:         {Name: "swapuse", Unit: Bytes, Traits: Held | Paged | NotPerProcess, CgroupFile: "memory.swap.max"},
	NThr:            {Name: "nthr", Traits: Held | Forked, CgroupFile: "pids.max", leastToRun: 1},
	MsgqQueued:      {Name: "msgqqueued", Traits: OfObject | NotPerProcess},
	MsgqSize:        {Name: "msgqsize", Unit: Bytes, Traits: OfObject | NotPerProcess},
	NMsgq:           {Name: "nmsgq", Traits: OfObject | NotPerProcess},
	NSem:            {Name: "nsem", Traits: OfObject | NotPerProcess},
	NSemop:          {Name: "nsemop"},
	NShm:            {Name: "nshm", Traits: OfObject | NotPerProcess},
	ShmSize:         {Name: "shmsize", Unit: Bytes, Traits: OfObject | NotPerProcess},
	WallClock:       {Name: "wallclock", Unit: Seconds, Counter: "wallclock_ns", leastToRun: 1},
	// The total behind pcpu is cputime, so its field is free for another figure.
	PCPU:      {Name: "pcpu", Unit: Percent, Counter: "private_bytes", CgroupFile: "cpu.max"},
	ReadBPS:   {Name: "readbps", Unit: BytesPerSecond, Counter: "read_bytes"},
	WriteBPS:  {Name: "writebps", Unit: BytesPerSecond, Counter: "write_bytes"},
	ReadIOPS:  {Name: "readiops", Unit: OperationsPerSecond, Counter: "read_ops"},
	WriteIOPS: {Name: "writeiops", Unit: OperationsPerSecond, Counter: "write_ops"},
}

// Info returns the resource's row of the table.
func (r Resource) Info() Info { return resources[r] }

// Is reports whether the resource has a trait.
func (r Resource) Is(trait Trait) bool { return resources[r].Traits&trait != 0 }

func (r Resource) String() string { return resources[r].Name }

// Unit returns what the resource's amounts count.
func (r Resource) Unit() Unit { return resources[r].Unit }

// PerProcess reports whether a single process has a figure of its own.
func (r Resource) PerProcess() bool { return !r.Is(NotPerProcess) }

// IsRate reports whether this is an amount a second.
func (r Resource) IsRate() bool { return r.Unit() == Percent || r.IsIO() }

// IsIO reports whether this is one of the four rates that can be throttled.
func (r Resource) IsIO() bool { return r.Unit() == BytesPerSecond || r.Unit() == OperationsPerSecond }

// Deniable reports whether the deny action applies.
func (r Resource) Deniable() bool { return r.Unit() != Seconds && !r.IsIO() }

// Describe gives an amount with its unit, for people.
func (r Resource) Describe(amount uint64) string {
	switch r.Unit() {
	case Bytes:
		return Humanize(amount)
	case BytesPerSecond:
		return Humanize(amount) + "/s"
	case OperationsPerSecond:
		return fmt.Sprintf("%d/s", amount)
	case Percent:
		return fmt.Sprintf("%d%%", amount)
	case Seconds:
		return fmt.Sprintf("%d s", amount)
	}
	return fmt.Sprint(amount)
}

const staysInLimitsConf = "rctl has no counterpart, so leave it in limits.conf"

// limitsConfHints is for the words of limits.conf(5).
var limitsConfHints = map[string]string{
	"nproc":  `did you mean "maxproc", or with threads as in limits.conf "nthr"?`,
	"nofile": `did you mean "openfiles"? End the rule with /process to count as limits.conf does`,
	"cpu":    `did you mean "pcpu", in percent of a core, or "cputime", as in 30m?`,
	"as":     inBytes(VMemoryUse), "rss": inBytes(MemoryUse), "data": inBytes(DataSize), "stack": inBytes(StackSize),
	"core": inBytes(CoreDumpSize), "memlock": inBytes(MemoryLocked),
	"fsize": staysInLimitsConf, "locks": staysInLimitsConf, "sigpending": staysInLimitsConf, "msgqueue": staysInLimitsConf, "nice": staysInLimitsConf,
	"priority": staysInLimitsConf, "rtprio": staysInLimitsConf, "maxlogins": staysInLimitsConf, "maxsyslogins": staysInLimitsConf,
}

func inBytes(r Resource) string {
	return fmt.Sprintf("did you mean %q? It is in bytes, so put k after an amount from limits.conf", r)
}

// ParseResource reads a resource's name, in any case.
func ParseResource(word string) (Resource, error) {
	names := make([]string, NumResources)
	for r := range resources {
		names[r] = resources[r].Name
	}
	if hint := limitsConfHints[strings.ToLower(word)]; hint != "" {
		return 0, Refuse(Invalid, "unknown resource %q; %s", word, hint)
	}
	index, err := keyword("resource", word, names)
	return Resource(index), err
}
