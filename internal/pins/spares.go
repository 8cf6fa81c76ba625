package pins

import (
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"
)

// The kernel skips a tracing program while another task on that CPU is preempted inside it, and the call then
// goes unchecked. It keeps that count for the program that is attached, and not for one that this tail-calls. So a
// program can be given several entries, of which a call takes the first that is free.

// SpareEntries is how many. A function takes 38 programs, two hooks can be on one, and a takeover doubles them.
const SpareEntries = 8

// EntriesOf names the programs that are attached in place of one that has spares.
func EntriesOf(name string) (entries []string) {
	for turn := range SpareEntries {
		entries = append(entries, fmt.Sprint(name, "_", turn))
	}
	return entries
}

// AddSpares gives a program of the spec its entries, before Add. turns is a per-CPU array of one turn. When
// the program fails a call, it must set Passed to the task's address plus failedTurn.
func (s *Set) AddSpares(spec *ebpf.CollectionSpec, name, turns string) (err error) {
	if s.tables[name] == nil {
		if s.tables[name], err = ebpf.NewMap(&ebpf.MapSpec{Name: name, Type: ebpf.ProgramArray, KeySize: 4, ValueSize: 4, MaxEntries: 1}); err != nil {
			return err
		}
	}
	program, table := spec.Programs[name], s.tables[name]
	for turn, entry := range EntriesOf(name) {
		spec.Programs[entry] = &ebpf.ProgramSpec{
			Name: entry, Type: program.Type, AttachType: program.AttachType, AttachTo: program.AttachTo, License: program.License,
			Instructions: entryFor(table, s.Maps[turns], int32(turn)),
		}
	}
	program.Instructions = withoutPrivateStack(program.Instructions, table)
	return nil
}

const failedTurn = 255

// turn is the value of turns.
type turn struct {
	// Passed is a task's address, plus the number of the last entry that it passed.
	Passed uint64
	// Late counts the calls that had to take one of the last two entries.
	Late int64
}

// Spares tells whether a call can have missed every entry. The kernel's counts cannot: in time each entry is
// skipped now and then, while a task is preempted on its way through it.
type Spares struct {
	late   atomic.Int64
	ranLow atomic.Bool
}

// RanLow is to be asked every few seconds. A task that changes CPU between two entries can look late once,
// and one that is late stays so for its time slice.
func (s *Spares) RanLow(turns *ebpf.Map) bool {
	const burst = 8
	var onCPUs []turn
	var late int64
	err := turns.Lookup(uint32(0), &onCPUs)
	for _, on := range onCPUs {
		late += on.Late
	}
	if err == nil && late-s.late.Swap(late) >= burst {
		s.ranLow.Store(true)
	}
	return s.ranLow.Load()
}

// entryFor notes the task and its turn, and goes on to the program unless an earlier entry has just done so.
func entryFor(table, turns *ebpf.Map, turn int32) asm.Instructions {
	call := tailCall(table, 0)
	if turn >= SpareEntries-2 {
		// Another task's turn shows only that this one was preempted on its way. And the table is empty
		// while some entries are not attached.
		count := asm.StoreXAdd(asm.R8, asm.R9, asm.DWord)
		count.Offset = 8 // of Late
		call = slices.Concat(asm.Instructions{
			asm.Mov.Reg(asm.R8, asm.R0),
			asm.Mov.Imm(asm.R9, 0),
			asm.JGT.Imm(asm.R1, failedTurn, "count"),
			asm.Mov.Imm(asm.R9, 1),
			count.WithSymbol("count"),
		}, call, asm.Instructions{asm.Neg.Imm(asm.R9, 0), count})
	}
	return slices.Concat(asm.Instructions{
		asm.Mov.Reg(asm.R6, asm.R1),
		asm.FnGetCurrentTask.Call(),
		asm.Mov.Reg(asm.R7, asm.R0),
		asm.StoreImm(asm.RFP, -4, 0, asm.Word),
		asm.LoadMapPtr(asm.R1, turns.FD()),
		asm.Mov.Reg(asm.R2, asm.RFP),
		asm.Add.Imm(asm.R2, -4),
		asm.FnMapLookupElem.Call(),
		asm.JEq.Imm(asm.R0, 0, "done"),
		asm.LoadMem(asm.R1, asm.R0, 0, asm.DWord),
		asm.Sub.Reg(asm.R1, asm.R7),
		asm.Add.Imm(asm.R7, turn),
		asm.StoreMem(asm.R0, 0, asm.R7, asm.DWord),
		asm.JLT.Imm(asm.R1, turn, "done"),
	}, call, asm.Instructions{
		asm.Mov.Imm(asm.R0, 0).WithSymbol("done"),
		asm.Return(),
	})
}

// tailCall takes the context in R6.
func tailCall(table *ebpf.Map, index int32) asm.Instructions {
	return asm.Instructions{asm.Mov.Reg(asm.R1, asm.R6), asm.LoadMapPtr(asm.R2, table.FD()), asm.Mov.Imm(asm.R3, index), asm.FnTailCall.Call()}
}

// withoutPrivateStack begins a program with a tail call that always fails. From Linux 6.13 one that has none gets
// a single stack for each CPU, which two tasks would now share.
func withoutPrivateStack(body asm.Instructions, table *ebpf.Map) asm.Instructions {
	first := body[0]
	head := btf.WithFuncMetadata(asm.Mov.Reg(asm.R6, asm.R1), btf.FuncMetadata(&first)).WithSymbol(first.Symbol()).WithSource(first.Source())
	return slices.Concat(asm.Instructions{head}, tailCall(table, 1),
		asm.Instructions{asm.Mov.Reg(asm.R1, asm.R6), btf.WithFuncMetadata(first, nil).WithSymbol("")}, body[1:])
}

// attachSpares pins the table beside the links: the kernel empties one that nobody holds.
func (s *Set) attachSpares(name string) error {
	table, err := s.tables[name].Clone()
	if err != nil {
		return err
	}
	err = s.keep(name, table)
	// The last to be attached runs first.
	for _, entry := range slices.Backward(EntriesOf(name)) {
		if err == nil {
			err = s.Attach(entry)
		}
	}
	if err != nil {
		return err
	}
	return table.Put(uint32(0), s.Programs[name])
}
