package hook

import (
	"fmt"
	"runtime"
	"slices"

	"github.com/cilium/ebpf"

	"corral/bpf/account"
	"corral/internal/probe"
)

// otherNames serve where a kernel lacks a hook: it was renamed, or its type was left out.
var otherNames = map[string]string{
	"cgroup_release":        "cgroup_task_release",
	"elf_core_dump":         "dump_user_range",
	"filp_flush":            "filp_close",
	"sys_mlockall":          map[string]string{"amd64": "__x64_", "arm64": "__arm64_"}[runtime.GOARCH] + "sys_mlockall",
	"writeback_dirty_folio": "writeback_dirty_page",
}

// lsmHooks take the place of the security_ functions where the kernel never skips an LSM program.
// security_vm_enough_memory_mm has none that can fail the call, and that of security_capable is
// not reached by a caller who lacks the capability.
var lsmHooks = map[string]string{
	"security_task_alloc": "task_alloc", "security_task_free": "task_free",
	"security_file_alloc": "file_alloc_security", "security_file_fcntl": "file_fcntl", "security_file_receive": "file_receive",
	"security_file_open": "file_open", "security_file_mprotect": "file_mprotect", "security_mmap_file": "mmap_file", "security_mmap_addr": "mmap_addr",
	"security_msg_queue_alloc": "msg_queue_alloc_security", "security_msg_queue_msgsnd": "msg_queue_msgsnd",
	"security_msg_queue_msgrcv": "msg_queue_msgrcv", "security_sem_alloc": "sem_alloc_security", "security_sem_semop": "sem_semop",
	"security_shm_alloc": "shm_alloc_security", "security_shm_shmat": "shm_shmat", "security_socket_accept": "socket_accept",
}

func (h *programs) takesLSM(hook string) bool {
	return hook != "" && h.support.LSM == nil && probe.TakesLSM(h.types, hook)
}

// retarget returns a program of the collection, aimed at the best hook that this kernel has for it.
func (h *programs) retarget(name string) (*ebpf.ProgramSpec, error) {
	program := new(*h.spec.Programs[name])
	if hook := lsmHooks[program.AttachTo]; program.AttachType != ebpf.AttachTraceFExit && h.takesLSM(hook) {
		if name == account.AccountProgDenyMmap {
			*program = *h.spec.Programs[account.AccountProgDenyMmapLsm]
			program.Name = name
		}
		probe.MoveToLSM(program, hook)
	}
	exists := func(target string) bool {
		switch {
		case slices.Contains(h.options.Hidden, target):
			return false
		case program.Type == ebpf.LSM:
			return probe.HasFunction(h.types, "bpf_lsm_"+target)
		case program.AttachType == ebpf.AttachTraceRawTp:
			return probe.HasTracepoint(h.types, target)
		case program.AttachType == ebpf.AttachTraceIter:
			return probe.HasFunction(h.types, "bpf_iter_"+target)
		}
		return probe.HasFunction(h.types, target)
	}
	if exists(program.AttachTo) {
		return program, nil
	}
	other := otherNames[program.AttachTo]
	// Where close calls filp_flush, even an inlined one, it passes filp_close by.
	if other == "filp_close" && exists("file_close_fd") {
		other = "locks_remove_posix"
	}
	if other == "" || !exists(other) {
		return nil, fmt.Errorf("this kernel has no %s to attach to", program.AttachTo)
	}
	program.AttachTo = other
	return program, nil
}
