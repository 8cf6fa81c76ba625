//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* What the history needs of the processes that end between its samples, summed by owner and command. */

/* A smaller peak is mostly shared libraries. */
#define NOTABLE_PEAK (8 << 20)

/* When the last sample ended, or 0 while no history is kept. */
__u64 sampled_ns;

static __always_inline struct ended *ending_of(struct task_struct *task, struct ended_key *key,
                                               struct process *process, struct birth *birth)
{
	if (process) {
		key->owner = process->sample.owner;
		__builtin_memcpy(key->comm, process->sample.identity.comm, sizeof(key->comm));
		key->seen = id_of(process);
	} else if (birth) {
		key->owner = birth->owner;
		bpf_core_read_str(key->comm, sizeof(key->comm), &task->comm);
	}
	if (!key->owner.jails[0])
		return NULL;
	if (key->seen.start_ns > READ_ONCE(sampled_ns))
		key->seen = (struct process_id){};
	struct ended *ended = bpf_map_lookup_elem(&endings, key);

	if (ended)
		return ended;
	bpf_map_update_elem(&endings, key, blank, BPF_NOEXIST);
	return bpf_map_lookup_elem(&endings, key);
}

static __always_inline struct birth *birth_at(__u64 task_address)
{
	struct birth *birth = birth_slot(PEEK((struct task_struct *)task_address, tgid));

	return birth && birth->task == task_address ? birth : NULL;
}

/* maxrss outlasts exec, so it begins at the size of the parent. It does not say when the peak was. */
__noinline int note_peak(__u64 task_address)
{
	struct task_struct *task = (void *)task_address;
	__s64 page = page_size(), peak = PEEK(task, signal, maxrss) * page;

	if (peak < NOTABLE_PEAK ||
	    bpf_ktime_get_boot_ns() - PEEK(task, group_leader, start_boottime) > 60 * SECOND)
		return 0;
	struct mm_struct *mm = PEEK(task, real_parent, mm);
	__s64 of_parent = PEEK(mm, hiwater_rss) * page, now = read_totals(mm).resident * page;
	struct ended_key key = {};
	struct ended *ended;

	if (now > of_parent)
		of_parent = now;
	if (peak < of_parent + NOTABLE_PEAK)
		return 0;
	if (PEEK(task, group_leader, flags) & PF_FORKNOEXEC)
		peak -= of_parent;
	ended = ending_of(task, &key, process_at((__u64)PEEK(task, signal)), birth_at(task_address));
	if (ended && peak > ended->peak)
		ended->peak = peak;
	return 0;
}

/* Its counters are final. */
__noinline int note_end(__u64 task_address)
{
	struct task_struct *task = (void *)task_address;
	struct process *process = process_at((__u64)PEEK(task, signal));
	struct ended_key key = {};
	struct ended *ended = ending_of(task, &key, process, birth_at(task_address));

	if (!ended)
		return 0;
	__sync_fetch_and_add(&ended->count, 1);
	__sync_fetch_and_add(&ended->flows[0],
	                     process ? process->sample.usage.cputime_ns : PEEK(task, se.sum_exec_runtime));
	if (process) {
		for (int rate = READBPS; rate < NUM_RESOURCES; rate++)
			if (AMOUNT(process->sample.usage, rate))
				__sync_fetch_and_add(&ended->flows[rate - PCPU],
				                     AMOUNT(process->sample.usage, rate));
	} else if (counts_io(task)) {
		__sync_fetch_and_add(&ended->flows[READBPS - PCPU], PEEK(task, ioac.read_bytes));
		__sync_fetch_and_add(&ended->flows[WRITEBPS - PCPU], PEEK(task, ioac.write_bytes));
	}
	return 0;
}
