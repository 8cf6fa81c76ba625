package pins

import (
	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"
)

const castFunction = "bpf_rdonly_cast"

// dropMissingCasts takes out the calls of bpf/include/peek.h on a kernel that never reaches them.
// For each one, the library would look for the function in every module.
func dropMissingCasts(spec *ebpf.CollectionSpec, kernel *btf.Spec) {
	if _, err := kernel.AnyTypesByName(castFunction); err == nil {
		return
	}
	for _, program := range spec.Programs {
		for i, call := range program.Instructions {
			if call.IsKfuncCall() && call.Reference() == castFunction {
				program.Instructions[i] = asm.Mov.Reg(asm.R0, asm.R1).WithSource(call.Source())
			}
		}
	}
}
