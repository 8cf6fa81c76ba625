/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* The parts of the kernel's types that accounting reads. */
#pragma once
#include "peek.h"

enum {
	EPERM = 1,
	EINTR = 4,
	E2BIG = 7,
	EAGAIN = 11,
	ENOMEM = 12,
	EEXIST = 17,
	EMFILE = 24,
	ENOSPC = 28
};
enum {
	CLONE_VM = 0x100,
	CLONE_FILES = 0x400,
	CLONE_THREAD = 0x10000
};
enum {
	PF_EXITING = 0x4,
	PF_FORKNOEXEC = 0x40,
	PF_KTHREAD = 0x200000
};
enum {
	TASK_NEW = 0x800
};
enum {
	PROT_WRITE = 0x2
};
enum {
	MAP_SHARED = 0x1,
	MAP_FIXED = 0x10,
	MAP_GROWSDOWN = 0x100,
	MAP_LOCKED = 0x2000
};
enum {
	VM_WRITE = 0x2,
	VM_SHARED = 0x8,
	VM_GROWSDOWN = 0x100,
	VM_LOCKED = 0x2000,
	VM_ACCOUNT = 0x100000
};
enum {
	MM_FILEPAGES,
	MM_ANONPAGES,
	MM_SWAPENTS,
	MM_SHMEMPAGES,
	NR_MM_COUNTERS
};
enum {
	F_DUPFD = 0,
	F_DUPFD_CLOEXEC = 1030
};
enum {
	CAP_IPC_LOCK = 14
};

struct bpf_spin_lock {
	__u32 val;
};

typedef struct {
	int counter;
} atomic_t;

typedef struct {
	__u32 val;
} kuid_t, kgid_t;

struct group_info {
	int ngroups;
	kgid_t gid[];
} __core;

struct user_namespace {
	struct user_namespace *parent;
	int level;
	kuid_t owner;
} __core;

struct cred {
	struct user_namespace *user_ns;
	kuid_t uid, euid;
	kgid_t gid;
	struct group_info *group_info;
} __core;

struct super_block {
	__u32 s_dev;
} __core;

struct inode {
	unsigned long i_ino;
	__u32 i_rdev;
	struct super_block *i_sb;
} __core;

struct dentry {
	struct inode *d_inode;
} __core;

struct file {
	struct inode *f_inode;
} __core;

struct fdtable {
	struct file **fd;
	unsigned int max_fds;
	unsigned long *open_fds;
} __core;

struct files_struct {
	unsigned int next_fd;
	struct fdtable *fdt;
} __core;

struct percpu_counter {
	__s64 count;
	__s32 *counters;
} __core;

struct bpf_map {
	__u32 max_entries;
} __core;

struct page {
	struct address_space *mapping;
} __core;

enum pageflags {
	PG_head,
	PG_swapbacked
};

struct bpf_array {
	void *pptrs[0];
} __core;

struct mm_struct {
	unsigned long total_vm, locked_vm, data_vm, stack_vm, def_flags, hiwater_rss;
	struct percpu_counter rss_stat[NR_MM_COUNTERS];
	struct task_struct *owner;
	struct file *exe_file;
} __core;

/* Before Linux 6.2. */
struct mm_rss_stat {
	__s64 count[NR_MM_COUNTERS];
};

struct mm_struct___atomic {
	struct mm_rss_stat rss_stat;
} __core;

struct vm_area_struct {
	unsigned long vm_flags;
} __core;

struct kernfs_iattrs {
	kuid_t ia_uid;
} __core;

struct kernfs_node {
	const char *name;
	unsigned short mode;
	struct kernfs_iattrs *iattr;
	__u64 id;
} __core;

struct cgroup_root {
	int hierarchy_id;
} __core;

struct cgroup_subsys_state {
	struct cgroup *cgroup;
	struct cgroup_subsys_state *parent;
} __core;

struct cgroup {
	struct cgroup_subsys_state self;
	int level;
	struct kernfs_node *kn;
	struct cgroup_root *root;
	struct cgroup *ancestors[];
} __core;

/* Before Linux 6.1. */
struct cgroup___ids {
	__u64 ancestor_ids[1];
} __core;

struct css_set {
	struct cgroup_subsys_state *subsys[1];
	struct cgroup *dfl_cgrp;
} __core;

struct ns_common {
	unsigned int inum;
} __core;

struct ipc_namespace {
	struct ns_common ns;
} __core;

struct mnt_namespace {
	struct ns_common ns;
} __core;

struct nsproxy {
	struct ipc_namespace *ipc_ns;
	struct mnt_namespace *mnt_ns;
} __core;

struct rlimit {
	unsigned long rlim_cur, rlim_max;
};

struct signal_struct {
	struct rlimit rlim[16];
	atomic_t live;
	unsigned long long sum_sched_runtime;
	unsigned long maxrss;
} __core;

struct sched_entity {
	__u64 sum_exec_runtime;
} __core;

struct task_io_accounting {
	__u64 syscr, syscw, read_bytes, write_bytes;
} __core;

struct task_struct {
	unsigned int __state, flags;
	int pid, tgid, exit_state, exit_code;
	__u64 start_boottime, parent_exec_id, self_exec_id;
	char comm[16];
	struct task_struct *group_leader, *real_parent;
	struct pid *thread_pid;
	struct completion *vfork_done;
	const struct cred *real_cred;
	struct mm_struct *mm;
	struct files_struct *files;
	struct signal_struct *signal;
	struct nsproxy *nsproxy;
	struct css_set *cgroups;
	struct sched_entity se;
	struct task_io_accounting ioac;
} __core;

struct kern_ipc_perm {
	int id;
} __core;

/* Each of these begins with its kern_ipc_perm. */
struct msg_queue {
	unsigned long q_cbytes, q_qnum;
} __core;

struct shmid_kernel {
	struct kern_ipc_perm shm_perm;
	unsigned long shm_segsz;
} __core;

struct msg_msg {
	unsigned long m_ts;
} __core;

struct ipc_params {
	union {
		unsigned long size;
		int nsems;
	} u;
} __core;

struct coredump_params {
	long long pos, to_skip;
} __core;

struct bpf_iter_meta {
	struct seq_file *seq;
} __core;

struct bpf_iter__bpf_map_elem {
	void *key;
	void *value;
} __core;

struct bpf_iter__task {
	struct bpf_iter_meta *meta;
	struct task_struct *task;
} __core;
