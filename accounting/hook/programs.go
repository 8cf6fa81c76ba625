package hook

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"golang.org/x/sys/unix"

	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/internal/pins"
	"corral/internal/probe"
)

// programs loads each group when it is first wanted: verifying them all would slow every start.
type programs struct {
	*pins.Set
	options         Options
	support         probe.Support
	preempts        bool
	tried, attached plan.Hooks
	// These are replaced and never changed, so that readers need no lock. skippable has the entries of each program that the kernel can skip.
	refused   atomic.Pointer[map[plan.Hooks]string]
	skippable atomic.Pointer[map[string][]*ebpf.Program]

	// These are large, and are dropped between bursts of loading.
	spec  *ebpf.CollectionSpec
	types *btf.Cache
}

func loadPrograms(options Options, types *btf.Cache) (*programs, error) {
	h := &programs{options: options, types: types, tried: plan.CoreHooks, preempts: probe.MayPreempt()}
	h.refused.Store(&map[plan.Hooks]string{})
	if err := h.readSpec(); err != nil {
		return nil, err
	}
	h.support = probe.Hooks(h.types)
	spec, err := h.specFor(append(programsOf(plan.CoreHooks), account.AccountProgPass))
	if err != nil {
		return nil, err
	}
	pinning := pinOptions
	pinning.Cache = h.types
	if h.Set, err = pins.Load(pinDirIn(options.PinDir), spec, pinning); err != nil {
		return nil, err
	}
	if err := h.load(plan.MapIterators); errors.Is(err, unix.EPERM) {
		h.refuse(plan.MapIterators, errors.New("this kernel refuses map iterators"))
	}
	// Older kernels do not preempt tracepoints either.
	if !probe.AllocatesAnywhere(h.types) {
		h.refuse(plan.WakeupHooks, errors.ErrUnsupported)
	}
	// What is missing from the kernel's types is known without loading anything.
	for group := range (plan.PermanentHooks | plan.RuleHooks).Groups() {
		if group&onTracepoints == 0 && h.support.Functions != nil {
			h.refuse(group, h.support.Functions)
		} else if _, err := h.specFor(groups[group]); err != nil {
			h.refuse(group, err)
		}
	}
	if h.support.LSM != nil || h.takesLSM(lsmHooks["security_file_alloc"]) {
		h.refuse(plan.OpenHooks, errors.ErrUnsupported)
	}
	_ = h.load(plan.PermanentHooks)
	return h, nil
}

func (h *programs) readSpec() error {
	if h.spec != nil {
		return nil
	}
	spec, err := account.LoadAccount()
	if err != nil {
		return err
	}
	if err := fitMaps(spec.Maps, pinDirIn(h.options.PinDir)); err != nil {
		return err
	}
	for name, capacity := range h.options.Capacities {
		spec.Maps[name].MaxEntries = capacity
	}
	// The host's limits may have changed since the maps were made.
	if h.Set != nil {
		for name, made := range h.Maps {
			spec.Maps[name].MaxEntries = made.MaxEntries()
		}
	}
	h.spec, h.types = spec, cmp.Or(h.types, btf.NewCache())
	if _, err := h.types.Kernel(); err != nil {
		return fmt.Errorf("read the kernel's BTF: %w", err)
	}
	return nil
}

// specFor returns the collection with only those programs.
func (h *programs) specFor(names []string) (part *ebpf.CollectionSpec, err error) {
	if err := h.readSpec(); err != nil {
		return nil, err
	}
	part = new(*h.spec)
	part.Programs = map[string]*ebpf.ProgramSpec{}
	for _, name := range names {
		if part.Programs[name], err = h.retarget(name); err != nil {
			return nil, err
		}
	}
	return part, nil
}

// controllerIndex returns where a task's css_set keeps a v1 controller.
func (h *programs) controllerIndex(controller string) (uint32, error) {
	kernel, err := h.types.Kernel()
	var ids *btf.Enum
	if err == nil {
		err = kernel.TypeByName("cgroup_subsys_id", &ids)
	}
	if err != nil {
		return 0, err
	}
	i := slices.IndexFunc(ids.Values, func(id btf.EnumValue) bool { return id.Name == controller+"_cgrp_id" })
	if i < 0 {
		return 0, fmt.Errorf("the kernel's BTF has no %s controller", controller)
	}
	return uint32(ids.Values[i].Value), nil
}

func (h *programs) refuse(group plan.Hooks, why error) {
	refused := maps.Clone(*h.refused.Load())
	refused[group], h.tried = firstLine(why), h.tried|group
	h.refused.Store(&refused)
}

// firstLine drops the verifier's log from an error.
func firstLine(err error) string {
	line, _, _ := strings.Cut(err.Error(), "\n")
	return line
}

// load loads the groups that have not been tried, and fails if it has to refuse any.
func (h *programs) load(wanted plan.Hooks) error {
	untried := wanted &^ h.tried
	if untried == 0 {
		return nil
	}
	spec, err := h.specFor(programsOf(untried))
	for _, name := range needSpares {
		if err == nil && h.preempts && spec.Programs[name] != nil && spec.Programs[name].Type != ebpf.LSM {
			err = h.AddSpares(spec, name, account.AccountMapTurns)
		}
	}
	if err == nil {
		err = h.Add(spec, h.types)
	}
	if err != nil && bits.OnesCount32(uint32(untried)) > 1 {
		// Together is faster, but does not show which is at fault.
		err = nil
		for group := range untried.Groups() {
			err = errors.Join(err, h.load(group))
		}
	} else if err != nil {
		h.refuse(untried, err)
	}
	h.tried |= untried
	skippable := map[string][]*ebpf.Program{}
	for _, name := range programsOf(h.tried) {
		entries := pins.EntriesOf(name)
		if h.Programs[entries[0]] == nil {
			entries = []string{name}
		}
		for _, entry := range entries {
			if program := h.Programs[entry]; program != nil && program.Type() != ebpf.LSM {
				skippable[name] = append(skippable[name], program)
			}
		}
	}
	h.skippable.Store(&skippable)
	return err
}

func (h *programs) attach(group plan.Hooks) error {
	_ = h.load(group)
	if why := (*h.refused.Load())[group]; why != "" {
		return errors.New(why)
	}
	h.attached |= group
	for _, program := range groups[group] {
		if err := h.Attach(program); err != nil {
			return errors.Join(err, h.detach(group))
		}
	}
	if group == plan.ForkHooks && h.support.LSM != nil {
		return h.Variables[account.AccountVarForksCheckedSinceNs].Set(uint64(BootTime()))
	}
	return nil
}

func (h *programs) detach(unwanted plan.Hooks) (err error) {
	unwanted &= h.attached
	h.attached &^= unwanted
	if unwanted&plan.ForkHooks != 0 {
		err = h.Variables[account.AccountVarForksCheckedSinceNs].Set(uint64(0))
	}
	for _, program := range slices.Backward(programsOf(unwanted)) {
		err = errors.Join(err, h.Detach(program))
	}
	return err
}
