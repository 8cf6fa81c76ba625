//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Where no hook can refuse a fork, pids.max holds a jail's processes. It counts threads too, so the
 * daemon has to know of them. */

__noinline int announce_threads(__u64 key)
{
	struct process *process;

	if (!announces_threads || !(process = process_at(key)))
		return 0;
	for (__u64 level = 1; level < MAX_DEPTH; level++) {
		struct limit_key ruled = {{JAIL, process->sample.owner.jails[level]}, MAXPROC};

		if (LOOK_UP_GROWING(limits, &ruled))
			return announce(EVENT_THREADS, 0);
	}
	return 0;
}
