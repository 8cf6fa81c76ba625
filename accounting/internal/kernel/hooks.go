package kernel

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"golang.org/x/sys/unix"

	"corral/bpf/account"
	"corral/internal/pins"
	"corral/internal/probe"
	"corral/rules/rctl"
)

// Hooks loads each group when it is first wanted: verifying them all would slow every start.
type Hooks struct {
	*pins.Set
	support    probe.Support
	capacities map[string]uint32
	hidden     []string
	dir        string
	// refusals has nil for a group that is loaded.
	refusals map[*HookGroup]error
	Attached map[*HookGroup]bool
	// skippable has the loaded programs that the kernel can skip. It is read without a lock.
	skippable atomic.Pointer[map[string]*ebpf.Program]

	// These are large, and are dropped between bursts of loading.
	spec  *ebpf.CollectionSpec
	types *btf.Cache
}

func loadHooks(options Options) (*Hooks, error) {
	h := &Hooks{
		capacities: options.Capacities, hidden: options.Hidden, dir: PinDirIn(options.PinDir), types: options.Types,
		refusals: map[*HookGroup]error{coreHooks: nil}, Attached: map[*HookGroup]bool{},
	}
	if err := h.readSpec(); err != nil {
		return nil, err
	}
	h.support = probe.Hooks(h.types)
	spec, err := h.specFor(slices.Concat(coreHooks.programs, iterators))
	if err != nil {
		return nil, err
	}
	pinning := pinOptions
	pinning.Cache = h.types
	if h.Set, err = pins.Load(h.dir, spec, pinning); err != nil {
		return nil, err
	}
	if h.Load(MapIterators); errors.Is(h.Refusal(MapIterators), unix.EPERM) {
		h.refusals[MapIterators] = errors.New("this kernel refuses map iterators")
	}
	// Older kernels do not preempt tracepoints either.
	if !probe.AllocatesAnywhere(h.types) {
		h.refusals[wakeupHooks] = errors.ErrUnsupported
	}
	// What is missing from the kernel's types is known without loading anything.
	for _, group := range slices.Concat(PermanentHooks, ruleHooks) {
		if group.onFunctions && h.support.Functions != nil {
			h.refusals[group] = h.support.Functions
		} else if _, err := h.specFor(group.programs); err != nil {
			h.refusals[group] = err
		}
	}
	if h.support.LSM != nil || h.takesLSM(lsmHooks["security_file_alloc"]) {
		h.refusals[openHooks] = errors.ErrUnsupported
	}
	h.Load(PermanentHooks...)
	return h, nil
}

func (h *Hooks) readSpec() error {
	if h.spec != nil {
		return nil
	}
	spec, err := account.LoadAccount()
	if err != nil {
		return err
	}
	if err := FitMaps(spec.Maps, h.dir); err != nil {
		return err
	}
	for name, capacity := range h.capacities {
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
func (h *Hooks) specFor(programs []string) (part *ebpf.CollectionSpec, err error) {
	if err := h.readSpec(); err != nil {
		return nil, err
	}
	part = new(*h.spec)
	part.Programs = map[string]*ebpf.ProgramSpec{}
	for _, name := range programs {
		if part.Programs[name], err = h.retarget(name); err != nil {
			return nil, err
		}
	}
	return part, nil
}

// controllerIndex returns where a task's css_set keeps a v1 controller.
func (h *Hooks) controllerIndex(controller string) (uint32, error) {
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

// Refusal returns why a group cannot be attached, as far as is known without loading it.
func (h *Hooks) Refusal(group *HookGroup) error { return h.refusals[group] }

func (h *Hooks) firstRefusal(groups []*HookGroup) error {
	for _, group := range groups {
		if err := h.Refusal(group); err != nil {
			return err
		}
	}
	return nil
}

// Load loads the groups that have not been tried, and leaves any failure for refusal.
func (h *Hooks) Load(groups ...*HookGroup) {
	var untried []*HookGroup
	var programs []string
	for _, group := range groups {
		if _, tried := h.refusals[group]; !tried && !slices.Contains(untried, group) {
			untried, programs = append(untried, group), append(programs, group.programs...)
		}
	}
	var err error
	if len(programs) > 0 {
		var spec *ebpf.CollectionSpec
		if spec, err = h.specFor(programs); err == nil {
			err = h.Add(spec, h.types)
		}
	}
	for _, group := range untried {
		// Together is faster, but does not show which is at fault.
		if err != nil && len(untried) > 1 {
			h.Load(group)
		} else {
			h.refusals[group] = err
		}
	}
	skippable := maps.Clone(h.Programs)
	maps.DeleteFunc(skippable, func(_ string, program *ebpf.Program) bool { return program.Type() == ebpf.LSM })
	h.skippable.Store(&skippable)
}

func (h *Hooks) attach(group *HookGroup) error {
	if h.Attached[group] {
		return nil
	}
	if h.Load(group); h.Refusal(group) != nil {
		return h.Refusal(group)
	}
	h.Attached[group] = true
	for _, program := range group.programs {
		if err := h.Attach(program); err != nil {
			return errors.Join(err, h.detach(group))
		}
	}
	if group == ForkHooks && h.support.LSM != nil {
		return h.Variables[account.AccountVarForksCheckedSinceNs].Set(uint64(BootTime()))
	}
	return nil
}

func (h *Hooks) detach(group *HookGroup) (err error) {
	delete(h.Attached, group)
	if group == ForkHooks {
		err = h.Variables[account.AccountVarForksCheckedSinceNs].Set(uint64(0))
	}
	for _, program := range slices.Backward(group.programs) {
		err = errors.Join(err, h.Detach(program))
	}
	return err
}

// release drops what only loading needs, and reports whether there was any.
func (h *Hooks) release() bool {
	held := h.spec != nil
	h.spec, h.types = nil, nil
	return held
}

// FirstLine drops the verifier's log from an error.
func FirstLine(err error) string {
	line, _, _ := strings.Cut(err.Error(), "\n")
	return line
}

// AttachForRules attaches the wanted ones of the groups that rules need.
func (h *Hooks) AttachForRules(wanted map[*HookGroup]bool) error {
	for _, group := range ruleHooks {
		if wanted[group] {
			if err := h.attach(group); err != nil {
				return rctl.Refuse(rctl.NotSupported, "%s", FirstLine(err))
			}
		}
	}
	return nil
}

// DetachUnwanted detaches the others.
func (h *Hooks) DetachUnwanted(wanted map[*HookGroup]bool) (err error) {
	for _, group := range slices.Backward(ruleHooks) {
		if h.Attached[group] && !wanted[group] {
			err = errors.Join(err, h.detach(group))
		}
	}
	return err
}
