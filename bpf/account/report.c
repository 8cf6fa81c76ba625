//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Telling the daemon. */

#define BACKLOG_USERS 256
#define BACKLOG_EVENTS 32

/* How many events users have added to a ring that was half full, while the daemon read one quarter. */
struct backlog {
	__u32 quarter, events;
} backlogs[BACKLOG_USERS];

static __always_inline bool has_room_for_event(__u32 uid)
{
	__u64 user = uid % BACKLOG_USERS;

	if (bpf_ringbuf_query(&events, BPF_RB_AVAIL_DATA) < RING_BYTES / 2)
		return true;
	__u32 quarter = bpf_ringbuf_query(&events, BPF_RB_CONS_POS) / (RING_BYTES / 4);

	if (!IN_RANGE(user, BACKLOG_USERS))
		return false;
	if (backlogs[user].quarter != quarter)
		backlogs[user] = (struct backlog){.quarter = quarter};
	return backlogs[user].events++ < BACKLOG_EVENTS;
}

static __always_inline struct event *reserve_event(enum event_kind kind, __u32 uid)
{
	struct event *event =
	    has_room_for_event(uid) ? bpf_ringbuf_reserve(&events, sizeof(*event), 0) : NULL;
	struct status *state;

	if (event) {
		__builtin_memset(event, 0, sizeof(*event));
		event->kind = kind;
	} else if (kind != EVENT_PAUSE && (state = single(&status))) {
		/* A pause is asked for again and again. */
		__sync_fetch_and_add(&state->events_lost, 1);
	}
	return event;
}

/* Sends an event that has no more to say than its kind and an id. Returns an error if it is lost. */
__noinline int announce(enum event_kind kind, __u32 id)
{
	struct event *event = reserve_event(kind, bpf_get_current_uid_gid());

	if (!event)
		return -ENOSPC;
	event->subject.id = id;
	bpf_ringbuf_submit(event, 0);
	return 0;
}

#define count_failure(counter) count_failure_at(offsetof(struct status, counter) / sizeof(__u64))

__noinline int count_failure_at(__u64 index)
{
	struct status *state = single(&status);
	__u64 now = bpf_ktime_get_boot_ns();

	if (!state || !IN_RANGE(index, offsetof(struct status, reported_ns) / sizeof(__u64)))
		return 0;
	__sync_fetch_and_add((__u64 *)state + index, 1);
	if (now - state->reported_ns > SECOND) {
		state->reported_ns = now;
		announce(EVENT_FAILURE, 0);
	}
	return 0;
}
