package hook

import (
	"corral/accounting/plan"
	"corral/bpf/account"
)

// groups has the programs of each, which are attached in order and detached in reverse.
var groups = map[plan.Hooks][]string{
	plan.CoreHooks:          {"on_free", "on_exit", "on_rmdir", "on_mkdir", "on_move", "on_exec", "on_new_task"},
	plan.WakeupHooks:        {"on_first_wakeup"},
	plan.ReapHooks:          {"on_reap"},
	plan.CredentialHooks:    {"on_credentials"},
	plan.QueueHooks:         {"on_free_queue", "on_new_queue"},
	plan.SemaphoreHooks:     {"on_free_sems", "on_new_sems"},
	plan.SegmentHooks:       {"on_free_segment", "on_new_segment"},
	plan.SemopHooks:         {"deny_semop"},
	plan.PtyHooks:           {"on_free_pty", "on_new_pty"},
	plan.DumpHooks:          {"on_core_dump"},
	plan.ForkHooks:          {"on_failed_fork", "on_refused_fork", "deny_fork"},
	plan.FileHooks:          {"on_close", "on_unused_fd", "on_install_fd", "on_pipe", "deny_file", "deny_dupfd", "deny_passed_fd"},
	plan.ReserveHooks:       {"on_reserve_fd"},
	plan.DupHooks:           {"on_dup2"},
	plan.OpenHooks:          {"deny_open"},
	plan.ResidentHooks:      {"on_rss"},
	plan.PageHooks:          {"on_new_page"},
	plan.MappingHooks:       {"on_mappings"},
	plan.GrowthHooks:        {"on_mmap", "on_shmat", "deny_mprotect", "deny_mmap", "on_expand", "deny_expand", "deny_remap"},
	plan.MlockHooks:         {"on_mlock_end", "on_mlockall_end", "on_mlock", "on_mlockall", "deny_mlock"},
	plan.RuntimeHooks:       {"on_runtime"},
	plan.StorageHooks:       {"on_block_io", "on_dirty_page"},
	plan.StopHooks:          {"on_signal"},
	plan.AcceptHooks:        {"hold_accept"},
	plan.QueueDenyHooks:     {"deny_queue"},
	plan.SemaphoreDenyHooks: {"on_semget", "deny_sems"},
	plan.SegmentDenyHooks:   {"on_shmget", "deny_segment"},
	plan.MessageHooks:       {"on_msgsnd", "on_msgrcv", "on_message_match", "deny_message"},
	plan.PtyDenyHooks:       {"on_ptmx_open", "deny_pty"},
	plan.MapIterators:       {account.AccountProgSyncUsers, account.AccountProgApplyEdits},
}

// needSpares are those whose skipping would let a process that retries take more and more.
var needSpares = []string{
	"deny_fork", "on_pipe", "on_reserve_fd", "deny_file", "deny_dupfd", "deny_passed_fd",
	"deny_mmap", "deny_mprotect", "on_expand", "deny_expand", "deny_remap",
	"deny_pty", "on_new_pty", "deny_queue", "on_new_queue", "deny_sems", "on_new_sems", "deny_semop", "deny_segment", "on_new_segment",
}

// The other groups need fentry, fexit, fmod_ret or LSM programs, which more kernels refuse.
const onTracepoints = plan.CoreHooks | plan.WakeupHooks | plan.ResidentHooks | plan.PageHooks | plan.MappingHooks | plan.RuntimeHooks | plan.StorageHooks | plan.StopHooks

func programsOf(hooks plan.Hooks) (names []string) {
	for group := range hooks.Groups() {
		names = append(names, groups[group]...)
	}
	return names
}
