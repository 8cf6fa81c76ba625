/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* The fields of the kernel's structs that classification reads. */
#pragma once

#include "peek.h"

#define CLONE_THREAD 0x10000
#define CLONE_INTO_CGROUP 0x200000000ULL
#define PF_KTHREAD 0x200000
#define S_ISUID 04000
#define S_ISGID 02000
#define SCHED_FIFO 1
#define SCHED_RR 2

typedef struct {
	int counter;
} atomic_t;

typedef struct {
	__u32 val;
} kuid_t;

typedef struct {
	__u32 val;
} kgid_t;

struct qstr {
	__u32 len;
	const unsigned char *name;
} __core;

struct dentry {
	struct dentry *d_parent;
	struct qstr d_name;
} __core;

struct vfsmount {
	struct dentry *mnt_root;
} __core;

struct mount {
	struct mount *mnt_parent;
	struct dentry *mnt_mountpoint;
	struct vfsmount mnt;
} __core;

struct path {
	struct vfsmount *mnt;
	struct dentry *dentry;
} __core;

struct inode {
	unsigned short i_mode;
} __core;

struct file {
	struct inode *f_inode;
	struct path f_path;
} __core;

struct fs_struct {
	struct path pwd;
} __core;

struct mm_struct {
	struct task_struct *owner;
	struct file *exe_file;
	unsigned long env_end;
} __core;

struct user_namespace {
	struct user_namespace *parent;
	int level;
	kuid_t owner;
} __core;

struct cred {
	struct user_namespace *user_ns;
	kuid_t uid, euid;
	kgid_t egid;
} __core;

struct linux_binprm {
	struct file *file;
	struct cred *cred;
	const char *filename;
} __core;

struct kernfs_node {
	const char *name;
	__u64 id;
} __core;

struct cgroup_subsys_state {
	struct cgroup *cgroup;
	struct cgroup_subsys_state *parent;
} __core;

struct cgroup_root {
	int hierarchy_id;
} __core;

struct cgroup {
	struct cgroup_subsys_state self;
	int level;
	struct kernfs_node *kn;
	struct cgroup_root *root;
} __core;

struct cgrp_cset_link {
	struct cgroup *cgrp;
	struct list_head cgrp_link;
} __core;

struct css_set {
	struct cgroup *dfl_cgrp;
	struct list_head cgrp_links;
} __core;

struct signal_struct {
	atomic_t live;
} __core;

struct cfs_bandwidth {
	__s64 quota;
	int nr_throttled;
} __core;

struct task_group {
	struct task_group *parent;
	struct cfs_bandwidth cfs_bandwidth;
} __core;

struct task_struct {
	struct task_group *sched_task_group;
	/* Where this exists, a quota stops a task only on its way back to user space. */
	struct callback_head {
		void *next;
	} sched_throttle_work;
	struct completion *vfork_done;
	unsigned int flags;
	unsigned int policy;
	unsigned in_execve : 1;
	int pid;
	int tgid;
	struct mm_struct *mm;
	struct task_struct *real_parent;
	struct task_struct *group_leader;
	__u64 start_time;
	__u64 self_exec_id;
	const struct cred *real_cred;
	char comm[16];
	struct fs_struct *fs;
	struct signal_struct *signal;
	struct css_set *cgroups;
} __core;

struct seq_file;

struct bpf_iter_meta {
	struct seq_file *seq;
} __core;

struct bpf_iter__task {
	struct bpf_iter_meta *meta;
	struct task_struct *task;
} __core;
