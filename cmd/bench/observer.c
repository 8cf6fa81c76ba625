//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#include "base.h"

struct kernfs_node {
	__u64 id;
} __core;

struct cgroup {
	struct kernfs_node *kn;
} __core;

struct task_struct {
	int tgid;
} __core;

struct stamps {
	__u64 exec_started, exec_done, attached;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 32768);
	__type(key, __u32);
	__type(value, struct stamps);
} stamps SEC(".maps");

const volatile __u32 watched_uid;
__u64 destination_id;

static __always_inline bool watched(void)
{
	return (__u32)bpf_get_current_uid_gid() == watched_uid;
}

static __always_inline struct stamps *stamps_of(__u32 pid)
{
	struct stamps none = {};

	bpf_map_update_elem(&stamps, &pid, &none, BPF_NOEXIST);
	return bpf_map_lookup_elem(&stamps, &pid);
}

SEC("tp_btf/sched_prepare_exec")
int BPF_PROG(stamp_exec_started, struct task_struct *task)
{
	struct stamps *found = watched() ? stamps_of(task->tgid) : NULL;

	if (found)
		found->exec_started = bpf_ktime_get_ns();
	return 0;
}

SEC("tp_btf/sched_process_exec")
int BPF_PROG(stamp_exec_done, struct task_struct *task)
{
	struct stamps *found = watched() ? stamps_of(task->tgid) : NULL;

	if (found)
		found->exec_done = bpf_ktime_get_ns();
	return 0;
}

SEC("tp_btf/cgroup_attach_task")
int BPF_PROG(stamp_attached, struct cgroup *cgroup, const char *path, struct task_struct *task)
{
	__u64 now = bpf_ktime_get_ns();
	struct stamps *found = cgroup->kn->id == destination_id ? stamps_of(task->tgid) : NULL;

	if (found && !found->attached)
		found->attached = now;
	return 0;
}

/* A tracepoint runs its programs in the order of attachment, so one pair of these around a
 * daemon's times them, without the kernel-wide BPF statistics. */
__u64 bracket_total_ns, bracket_count;

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
} bracket_opened SEC(".maps");

static __always_inline int bracket(bool opening, bool counts)
{
	__u32 zero = 0;
	__u64 now = bpf_ktime_get_ns();
	__u64 *opened = bpf_map_lookup_elem(&bracket_opened, &zero);

	if (!opened || !watched())
		return 0;
	if (opening) {
		*opened = bpf_ktime_get_ns();
	} else {
		__sync_fetch_and_add(&bracket_total_ns, now - *opened);
		__sync_fetch_and_add(&bracket_count, counts);
	}
	return 0;
}

SEC("tp_btf/sched_prepare_exec")
int open_started(void *context)
{
	return bracket(true, false);
}

SEC("tp_btf/sched_prepare_exec")
int close_started(void *context)
{
	return bracket(false, false);
}

SEC("tp_btf/sched_process_exec")
int open_done(void *context)
{
	return bracket(true, true);
}

SEC("tp_btf/sched_process_exec")
int close_done(void *context)
{
	return bracket(false, true);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
