package plan

import (
	"iter"

	"corral/rules/rctl"
)

// Hooks is a set of groups of programs. A group is small, so that a kernel which lacks one function
// loses only the rules that need it.
type Hooks uint32

// The groups, in the order of attaching: one that refuses a call comes after those that it relies on.
const (
	CoreHooks Hooks = 1 << iota
	WakeupHooks
	ReapHooks
	CredentialHooks
	QueueHooks
	SemaphoreHooks
	SegmentHooks
	SemopHooks
	PtyHooks
	DumpHooks

	ResidentHooks
	PageHooks
	MappingHooks
	RuntimeHooks
	StorageHooks
	StopHooks
	AcceptHooks
	FileHooks
	ReserveHooks
	DupHooks
	OpenHooks
	GrowthHooks
	MlockHooks
	QueueDenyHooks
	SemaphoreDenyHooks
	SegmentDenyHooks
	MessageHooks
	PtyDenyHooks
	ForkHooks

	// MapIterators are run over a map instead of being attached. Some kernels refuse them.
	MapIterators

	// PermanentHooks are attached if the kernel allows, and RuleHooks only while a rule needs them.
	PermanentHooks = ResidentHooks - 1
	RuleHooks      = (MapIterators - 1) &^ PermanentHooks
)

// Groups yields each group of the set, in order.
func (h Hooks) Groups() iter.Seq[Hooks] {
	return func(yield func(Hooks) bool) {
		for rest := h; rest != 0 && yield(rest&-rest); {
			rest &= rest - 1
		}
	}
}

// resourceHooks has the hooks that any rule on a resource needs, and those that deny needs too.
var resourceHooks = [rctl.NumResources]struct{ counting, denying Hooks }{
	rctl.CPUTime:         {RuntimeHooks, 0},
	rctl.DataSize:        {MappingHooks, GrowthHooks | ForkHooks},
	rctl.StackSize:       {MappingHooks, GrowthHooks | ForkHooks},
	rctl.CoreDumpSize:    {DumpHooks, 0},
	rctl.MemoryUse:       {ResidentHooks, 0},
	rctl.MemoryLocked:    {MappingHooks, GrowthHooks | MlockHooks},
	rctl.MaxProc:         {0, ForkHooks},
	rctl.OpenFiles:       {FileHooks, ForkHooks},
	rctl.VMemoryUse:      {MappingHooks, GrowthHooks | ForkHooks},
	rctl.PseudoTerminals: {PtyHooks, PtyDenyHooks},
	rctl.SwapUse:         {ResidentHooks, GrowthHooks | MappingHooks},
	rctl.NThr:            {0, ForkHooks},
	rctl.MsgqQueued:      {QueueHooks | MessageHooks, 0},
	rctl.MsgqSize:        {QueueHooks | MessageHooks, 0},
	rctl.NMsgq:           {QueueHooks, QueueDenyHooks},
	rctl.NSem:            {SemaphoreHooks, SemaphoreDenyHooks},
	rctl.NSemop:          {SemopHooks, 0},
	rctl.NShm:            {SegmentHooks, SegmentDenyHooks},
	rctl.ShmSize:         {SegmentHooks, SegmentDenyHooks},
	rctl.PCPU:            {RuntimeHooks, 0},
	rctl.ReadBPS:         {RuntimeHooks | StorageHooks, 0},
	rctl.WriteBPS:        {RuntimeHooks | StorageHooks, 0},
	rctl.ReadIOPS:        {RuntimeHooks | StorageHooks, 0},
	rctl.WriteIOPS:       {RuntimeHooks | StorageHooks, 0},
}

func allHooksOf(rule rctl.Rule) Hooks {
	hooks := resourceHooks[rule.Resource]
	if rule.Action == rctl.Deny {
		return hooks.counting | hooks.denying
	}
	return hooks.counting
}

// hooksFor returns the hooks without which a rule is refused, and those that only make it tighter,
// in sets that each help only if whole.
func (h *Host) hooksFor(rule rctl.Rule) (needed Hooks, helpful []Hooks) {
	switch rule.Resource {
	case rctl.OpenFiles:
		helpful = []Hooks{FileHooks | ReserveHooks, FileHooks | DupHooks, FileHooks | OpenHooks}
	case rctl.MemoryUse:
		if rule.Action == rctl.Deny {
			helpful = append(helpful, GrowthHooks|MappingHooks)
		}
		if rule.Per != rctl.Process {
			helpful = append(helpful, PageHooks)
		}
	}
	if rule.Resource.IsRate() && (rule.Action == rctl.Deny || rule.Action == rctl.Throttle) {
		helpful = append(helpful, StopHooks)
	}
	if rule.Suspends() {
		helpful = append(helpful, AcceptHooks)
	}
	if h.lowersRlimit(rule) && rule.Per == rctl.Process {
		return 0, append(helpful, allHooksOf(rule))
	}
	return allHooksOf(rule), helpful
}

// RulesNeeding names the rules that cannot do without one of the groups.
func (h *Host) RulesNeeding(groups Hooks) (names []string) {
	for resource := range rctl.Resource(rctl.NumResources) {
		needs := func(action rctl.Action, per rctl.Kind) bool {
			needed, _ := h.hooksFor(rctl.Rule{Subject: rctl.Subject{Kind: rctl.Jail}, Resource: resource, Action: action, Per: per})
			return needed&groups != 0
		}
		name := resource.String()
		if !needs(rctl.Log, rctl.Jail) {
			name += ":deny"
		}
		if !needs(rctl.Deny, rctl.Process) {
			name += " (but for deny per process)"
		}
		if needs(rctl.Log, rctl.Jail) || needs(rctl.Deny, rctl.Jail) {
			names = append(names, name)
		}
	}
	return names
}
