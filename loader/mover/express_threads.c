//go:build cgo

#define _GNU_SOURCE
#include <linux/bpf.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "express_threads.h"

/* A file that does not fit, or a completion that is overwritten, leaves the move to the mover. */
#define MAX_FILES 2048
#define MAX_COMPLETIONS 64

struct threads {
	int pending_fd;
	atomic_bool open, stopped;
	struct completion claimed;

	/* Held from the look at a decision to its last write, so that no later one overtakes it. */
	pthread_mutex_t lock;
	int file_count;
	struct cgroup_file files[MAX_FILES];
	struct completion completions[MAX_COMPLETIONS];
};

struct threads *threads_new(int pending_fd)
{
	struct threads *threads = calloc(1, sizeof(*threads));

	if (threads) {
		threads->pending_fd = pending_fd;
		pthread_mutex_init(&threads->lock, NULL);
	}
	return threads;
}

void threads_free(struct threads *threads)
{
	pthread_mutex_destroy(&threads->lock);
	free(threads);
}

void threads_set_open(struct threads *threads, bool open)
{
	threads->open = open;
}

void threads_stop(struct threads *threads)
{
	threads->stopped = true;
}

void threads_lend(struct threads *threads, struct cgroup_file file)
{
	pthread_mutex_lock(&threads->lock);
	if (threads->file_count < MAX_FILES)
		threads->files[threads->file_count++] = file;
	pthread_mutex_unlock(&threads->lock);
}

void threads_take_back(struct threads *threads, int fd)
{
	pthread_mutex_lock(&threads->lock);
	for (int i = 0; i < threads->file_count; i++) {
		if (threads->files[i].fd == fd) {
			threads->files[i] = threads->files[--threads->file_count];
			break;
		}
	}
	pthread_mutex_unlock(&threads->lock);
}

const struct completion *threads_claim(struct threads *threads, __u64 pid, __u64 seen_ns)
{
	struct completion *completion = &threads->completions[pid % MAX_COMPLETIONS];

	pthread_mutex_lock(&threads->lock);
	bool found = completion->moved_ns && completion->pid == pid && completion->seen_ns == seen_ns;

	if (found) {
		threads->claimed = *completion;
		completion->moved_ns = 0;
	}
	pthread_mutex_unlock(&threads->lock);
	return found ? &threads->claimed : NULL;
}

static int find_file(const struct threads *threads, const struct move_order *order, int slot)
{
	for (const struct cgroup_file *file = threads->files; file < threads->files + threads->file_count;
	     file++)
		if (file->cgroup_id == order->cgroup_ids[slot] && file->slot == slot &&
		    file->generation == order->generation)
			return file->fd;
	return -1;
}

static bool is_pending(const struct threads *threads, const struct move_order *order, void *decision)
{
	union bpf_attr lookup;

	memset(&lookup, 0, sizeof(lookup));
	lookup.map_fd = threads->pending_fd;
	lookup.key = (uintptr_t)order;
	lookup.value = (uintptr_t)decision;
	return !syscall(SYS_bpf, BPF_MAP_LOOKUP_ELEM, &lookup, sizeof(lookup)) &&
	       !memcmp((char *)decision + DECISION_TAKEN_AT, &(__u16){0}, sizeof(__u16));
}

static bool write_pid(int fd, __u64 pid)
{
	char digits[20], *end = digits + sizeof(digits), *first = end;

	do
		*--first = '0' + pid % 10;
	while (pid /= 10);
	return write(fd, first, end - first) > 0;
}

static __u64 monotonic_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000000000ULL + now.tv_nsec;
}

static void carry_out(struct threads *threads, const struct move_order *order)
{
	struct completion completion = {order->pid, order->seen_ns};
	int fds[ORDER_SLOTS], count = 0;

	for (int slot = 0; slot < ORDER_SLOTS; slot++)
		if (order->cgroup_ids[slot] && (fds[count++] = find_file(threads, order, slot)) < 0)
			return;
	if (!count || !is_pending(threads, order, completion.decision))
		return;
	__u64 began = monotonic_ns();

	for (int i = 0; i < count; i++)
		if (!write_pid(fds[i], order->pid))
			return;
	completion.moved_ns = monotonic_ns();
	completion.took_ns = completion.moved_ns - began;
	threads->completions[order->pid % MAX_COMPLETIONS] = completion;
}

/* Returns false when no finished record is left. */
static bool next_order(__u64 *consumed, const __u64 *produced, const void *data, __u64 mask,
                       struct move_order *order)
{
	__u64 at = *consumed;
	const char *record = (const char *)data + (at & mask);

	if (at == __atomic_load_n(produced, __ATOMIC_SEQ_CST) ||
	    __atomic_load_n((const __u32 *)record, __ATOMIC_ACQUIRE) & BPF_RINGBUF_BUSY_BIT)
		return false;
	memcpy(order, record + BPF_RINGBUF_HDR_SZ, sizeof(*order));
	__atomic_store_n(consumed, at + BPF_RINGBUF_HDR_SZ + sizeof(*order), __ATOMIC_SEQ_CST);
	return true;
}

void threads_serve(struct threads *threads, int cpu, int epoll, __u64 *consumed, const __u64 *produced,
                   const void *data, __u64 mask)
{
	struct epoll_event ready[2];
	struct move_order order;
	cpu_set_t home, anywhere;

	CPU_ZERO(&home);
	CPU_SET(cpu, &home);
	if (sched_getaffinity(0, sizeof(anywhere), &anywhere))
		return;
	while (!threads->stopped) {
		sched_setaffinity(0, sizeof(home), &home);
		epoll_wait(epoll, ready, 2, -1);
		/* Tied to a CPU that a higher priority takes, it would keep the locks from everyone. */
		sched_setaffinity(0, sizeof(anywhere), &anywhere);
		while (!threads->stopped && next_order(consumed, produced, data, mask, &order)) {
			if (!threads->open)
				continue;
			pthread_mutex_lock(&threads->lock);
			carry_out(threads, &order);
			pthread_mutex_unlock(&threads->lock);
		}
	}
}
