package accounting

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"golang.org/x/sys/unix"

	"corral/bpf/account"
	"corral/loader/pins"
)

// hookGroup is programs that are of use only together. They are attached in order, so that a hook
// which refuses a call comes after those that it relies on, and are detached in reverse.
type hookGroup struct {
	programs []string
	// onFunctions means fentry, fexit and fmod_ret, which more kernels refuse than tracepoints.
	onFunctions bool
}

// Always attached, if the kernel allows.
var (
	coreHooks = &hookGroup{programs: []string{"on_free", "on_exit", "on_rmdir", "on_mkdir", "on_move", "on_exec", "on_new_task"}}
	taskHooks = &hookGroup{[]string{"on_reap", "on_credentials"}, true}
	sysvHooks = &hookGroup{[]string{
		"on_free_queue", "on_free_sems", "on_free_segment", "on_new_queue", "on_new_sems", "on_new_segment", "deny_semop",
	}, true}
	ptyHooks  = &hookGroup{[]string{"on_free_pty", "on_new_pty"}, true}
	dumpHooks = &hookGroup{[]string{"on_core_dump"}, true}

	standingHooks = []*hookGroup{coreHooks, taskHooks, sysvHooks, ptyHooks, dumpHooks}
)

// Attached only while a rule needs them.
var (
	forkHooks = &hookGroup{[]string{"on_failed_fork", "on_refused_fork", "deny_fork"}, true}
	fileHooks = &hookGroup{[]string{
		"on_close", "on_unused_fd", "on_dup2", "on_install_fd", "on_pipe", "on_reserve_fd", "deny_file", "deny_dupfd", "deny_passed_fd",
	}, true}
	residentHooks = &hookGroup{programs: []string{"on_rss"}}
	mappingHooks  = &hookGroup{programs: []string{"on_mappings"}}
	growthHooks   = &hookGroup{[]string{"on_mmap", "on_shmat", "deny_mprotect", "deny_mmap", "on_expand", "deny_expand"}, true}
	mlockHooks    = &hookGroup{[]string{"on_mlock", "deny_mlock"}, true}
	runtimeHooks  = &hookGroup{programs: []string{"on_runtime"}}
	storageHooks  = &hookGroup{programs: []string{"on_block_io", "on_dirty_page"}}
	sysvDenyHooks = &hookGroup{[]string{"on_semget", "on_shmget", "deny_queue", "deny_sems", "deny_segment"}, true}
	messageHooks  = &hookGroup{[]string{"on_msgsnd", "on_msgrcv", "on_message_match", "deny_message"}, true}
	ptyDenyHooks  = &hookGroup{[]string{"on_ptmx_open", "deny_pty"}, true}

	// In the order of attaching.
	ruleHooks = []*hookGroup{
		residentHooks, mappingHooks, runtimeHooks, storageHooks, fileHooks, growthHooks, mlockHooks,
		sysvDenyHooks, messageHooks, ptyDenyHooks, forkHooks,
	}
)

var iterators = []string{account.AccountProgPass}

// mapWalkers are run over a map instead of being attached. Some kernels refuse such iterators.
var mapWalkers = &hookGroup{programs: []string{account.AccountProgSyncUsers, account.AccountProgApplyEdits}}

// otherNames are what other kernel versions call a hook.
var otherNames = map[string]string{
	"cgroup_release":        "cgroup_task_release",
	"filp_flush":            "filp_close",
	"writeback_dirty_folio": "writeback_dirty_page",
}

// hooks loads each group when it is first wanted: verifying them all would slow every start.
type hooks struct {
	*pins.Set
	capacities map[string]uint32
	// refusals has nil for a group that is loaded.
	refusals map[*hookGroup]error
	attached map[*hookGroup]bool

	// These are large, and are dropped between bursts of loading.
	spec  *ebpf.CollectionSpec
	types *btf.Cache
}

func loadHooks(pinDir string, capacities map[string]uint32, types *btf.Cache) (*hooks, error) {
	h := &hooks{capacities: capacities, types: types, refusals: map[*hookGroup]error{coreHooks: nil}, attached: map[*hookGroup]bool{}}
	spec, err := h.specFor(slices.Concat(coreHooks.programs, iterators))
	if err != nil {
		return nil, err
	}
	options := pinOptions
	options.Cache = h.types
	if h.Set, err = pins.Load(pinDir, spec, options); err != nil {
		return nil, err
	}
	if errors.Is(h.load(mapWalkers), unix.EPERM) {
		h.refusals[mapWalkers] = errors.New("this kernel refuses map iterators")
	}
	// What is missing from the kernel's types is known without loading anything.
	for _, group := range slices.Concat(standingHooks, ruleHooks) {
		if _, err := h.specFor(group.programs); err != nil {
			h.refusals[group] = err
		}
	}
	return h, nil
}

// specFor returns the collection with only those programs, aimed at this kernel's hooks.
func (h *hooks) specFor(programs []string) (*ebpf.CollectionSpec, error) {
	if h.spec == nil {
		spec, err := account.LoadAccount()
		if err != nil {
			return nil, err
		}
		for name, capacity := range h.capacities {
			spec.Maps[name].MaxEntries = capacity
		}
		h.spec, h.types = spec, cmp.Or(h.types, btf.NewCache())
	}
	kernel, err := h.types.Kernel()
	if err != nil {
		return nil, fmt.Errorf("read the kernel's BTF: %w", err)
	}
	part := *h.spec
	part.Programs = maps.Clone(part.Programs)
	maps.DeleteFunc(part.Programs, func(name string, _ *ebpf.ProgramSpec) bool { return !slices.Contains(programs, name) })
	for _, program := range part.Programs {
		prefix := map[ebpf.AttachType]string{ebpf.AttachTraceRawTp: "btf_trace_", ebpf.AttachTraceIter: "bpf_iter_"}[program.AttachType]
		exists := func(name string) bool {
			_, err := kernel.AnyTypesByName(prefix + name)
			return name != "" && err == nil
		}
		if other := otherNames[program.AttachTo]; !exists(program.AttachTo) {
			if !exists(other) {
				return nil, fmt.Errorf("this kernel has no %s to attach to", program.AttachTo)
			}
			program.AttachTo = other
		}
	}
	return &part, nil
}

// controllerIndex returns where a task's css_set keeps a v1 controller.
func (h *hooks) controllerIndex(controller string) (uint32, error) {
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

// refusal returns why a group cannot be attached, as far as is known without loading it.
func (h *hooks) refusal(group *hookGroup) error {
	if err := h.refusals[taskHooks]; err != nil && group.onFunctions {
		return err
	}
	return h.refusals[group]
}

func (h *hooks) load(group *hookGroup) error {
	if _, tried := h.refusals[group]; tried || h.refusal(group) != nil {
		return h.refusal(group)
	}
	spec, err := h.specFor(group.programs)
	if err == nil {
		err = h.Add(spec, h.types)
	}
	if errors.Is(err, unix.EPERM) && group.onFunctions {
		err = errors.New("this kernel refuses fentry and fmod_ret programs")
	}
	h.refusals[group] = err
	return err
}

func (h *hooks) attach(group *hookGroup) error {
	if err := h.load(group); err != nil || h.attached[group] {
		return err
	}
	h.attached[group] = true
	for _, program := range group.programs {
		if err := h.Attach(program); err != nil {
			return errors.Join(err, h.detach(group))
		}
	}
	return nil
}

func (h *hooks) detach(group *hookGroup) (err error) {
	delete(h.attached, group)
	for _, program := range slices.Backward(group.programs) {
		err = errors.Join(err, h.Detach(program))
	}
	return err
}

// release drops what only loading needs, and reports whether there was any.
func (h *hooks) release() bool {
	held := h.spec != nil
	h.spec, h.types = nil, nil
	return held
}

// brief drops the verifier's log from an error.
func brief(err error) string {
	line, _, _ := strings.Cut(err.Error(), "\n")
	return line
}
