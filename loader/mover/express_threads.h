#pragma once

#include <linux/types.h>
#include <stdbool.h>

#include "order.h"

struct threads;

struct cgroup_file {
	__u64 generation, cgroup_id;
	int slot, fd;
};

struct completion {
	__u64 pid, seen_ns, moved_ns, took_ns;
	__u64 decision[DECISION_BYTES / sizeof(__u64)];
};

struct threads *threads_new(int pending_fd);
void threads_free(struct threads *threads);
void threads_set_open(struct threads *threads, bool open);
void threads_stop(struct threads *threads);
void threads_lend(struct threads *threads, struct cgroup_file file);
void threads_take_back(struct threads *threads, int fd);
const struct completion *threads_claim(struct threads *threads, __u64 pid, __u64 seen_ns);
void threads_serve(struct threads *threads, int cpu, int epoll, __u64 *consumed, const __u64 *produced,
                   const void *data, __u64 mask);
