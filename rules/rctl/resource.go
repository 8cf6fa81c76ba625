package rctl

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

var resources = [NumResources]struct {
	name   string
	unit   Unit
	shared bool
}{
	CPUTime:         {name: "cputime", unit: Seconds},
	DataSize:        {name: "datasize", unit: Bytes},
	StackSize:       {name: "stacksize", unit: Bytes},
	CoreDumpSize:    {name: "coredumpsize", unit: Bytes},
	MemoryUse:       {name: "memoryuse", unit: Bytes},
	MemoryLocked:    {name: "memorylocked", unit: Bytes},
	MaxProc:         {name: "maxproc"},
	OpenFiles:       {name: "openfiles"},
	VMemoryUse:      {name: "vmemoryuse", unit: Bytes},
	PseudoTerminals: {name: "pseudoterminals", shared: true},
	SwapUse:         {name: "swapuse", unit: Bytes, shared: true},
	NThr:            {name: "nthr"},
	MsgqQueued:      {name: "msgqqueued", shared: true},
	MsgqSize:        {name: "msgqsize", unit: Bytes, shared: true},
	NMsgq:           {name: "nmsgq", shared: true},
	NSem:            {name: "nsem", shared: true},
	NSemop:          {name: "nsemop"},
	NShm:            {name: "nshm", shared: true},
	ShmSize:         {name: "shmsize", unit: Bytes, shared: true},
	WallClock:       {name: "wallclock", unit: Seconds},
	PCPU:            {name: "pcpu", unit: Percent},
	ReadBPS:         {name: "readbps", unit: BytesPerSecond},
	WriteBPS:        {name: "writebps", unit: BytesPerSecond},
	ReadIOPS:        {name: "readiops", unit: OperationsPerSecond},
	WriteIOPS:       {name: "writeiops", unit: OperationsPerSecond},
}

func (r Resource) String() string { return resources[r].name }

// Unit returns what the resource's amounts count.
func (r Resource) Unit() Unit { return resources[r].unit }

// PerProcess reports whether a single process has a figure of its own. The eight resources
// without one can outlive the process that made them.
func (r Resource) PerProcess() bool { return !resources[r].shared }

// IsIO reports whether this is one of the four rates that can be throttled.
func (r Resource) IsIO() bool { return r.Unit() == BytesPerSecond || r.Unit() == OperationsPerSecond }

// Deniable reports whether the deny action applies.
func (r Resource) Deniable() bool { return r.Unit() != Seconds && !r.IsIO() }

// ParseResource reads a resource's name, in any case.
func ParseResource(word string) (Resource, error) {
	names := make([]string, NumResources)
	for r := range resources {
		names[r] = resources[r].name
	}
	index, err := keyword("resource", word, names)
	return Resource(index), err
}
