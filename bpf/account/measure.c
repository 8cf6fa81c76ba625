//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Reading the kernel's own counters. */

#define WORDS_PER_CHUNK 16
/* Two short loops verify faster than one long one. They reach a million descriptors, the kernel's
 * default ceiling. */
#define CHUNKS_PER_BLOCK 32
#define WORDS_PER_BLOCK (WORDS_PER_CHUNK * CHUNKS_PER_BLOCK)
#define MAX_BLOCKS 32
#define SECTOR_BYTES 512

static __always_inline struct thread *thread_at(__u64 task_address)
{
	return bpf_map_lookup_elem(&threads, &task_address);
}

static __always_inline struct thread *current_thread(void)
{
	return thread_at(bpf_get_current_task());
}

static __always_inline __u64 count_bits(__u64 word)
{
	word -= word >> 1 & 0x5555555555555555;
	word = (word & 0x3333333333333333) + (word >> 2 & 0x3333333333333333);
	return ((word + (word >> 4)) & 0x0f0f0f0f0f0f0f0f) * 0x0101010101010101 >> 56;
}

__noinline __u64 count_chunk(__u64 address, __u64 words)
{
	__u64 chunk[WORDS_PER_CHUNK] = {}, count = 0;

	if (!IN_RANGE(words, WORDS_PER_CHUNK))
		words = WORDS_PER_CHUNK;
	bpf_probe_read_kernel(chunk, words * sizeof(*chunk), (void *)address);
	for (__u64 i = 0; i < WORDS_PER_CHUNK && i < words; i++)
		count += count_bits(chunk[i]);
	return count;
}

__noinline __u64 count_block(__u64 address, __s64 words)
{
	__u64 count = 0;

	for (__s64 done = 0; done < WORDS_PER_BLOCK && done < words; done += WORDS_PER_CHUNK)
		count += count_chunk(address + done * sizeof(__u64), words - done);
	return count;
}

/* Open descriptors, and those that a call in progress has reserved. */
__noinline __s64 count_files(__u64 task_address)
{
	struct task_struct *task = (void *)task_address;
	struct fdtable *table = PEEK(task, files, fdt);
	__u64 bitmap = (__u64)PEEK(table, open_fds);
	__s64 words = PEEK(table, max_fds) / 64, count = 0;

	for (__s64 done = 0; done < MAX_BLOCKS * WORDS_PER_BLOCK && done < words; done += WORDS_PER_BLOCK)
		count += count_block(bitmap + done * sizeof(__u64), words - done);
	return count;
}

static __always_inline void set_amount(struct process *process, enum resource resource, __s64 value,
                                       __u32 how)
{
	if (AMOUNT(process->sample.usage, resource) != value)
		change_process(process->sample.identity.key, resource, value, SET | how);
}

/* It is a step too low, since a fall of less goes unseen. */
static __always_inline int set_private(__u64 key, __s64 bytes)
{
	struct process *process = process_at(key);

	bytes = bytes > RESIDENT_STEP ? bytes - RESIDENT_STEP : 0;
	if (process && process->sample.usage.private_bytes != bytes)
		change_unenforced(&(struct holder_key){.kind = HOLDER_PROCESS, .id = key}, PRIVATE, bytes,
		                  SET);
	return 0;
}

/* The child of a vfork or CLONE_VM runs in its parent's memory, which is charged once: to the
 * process that the kernel takes for its owner. That is the child when the parent has gone. */
static __always_inline bool borrows_memory(struct process *process, struct mm_struct *mm)
{
	if (process->borrows_memory && bpf_core_field_exists(mm->owner)) {
		struct task_struct *owner = mm->owner;

		return !owner || address_of(owner->signal) != process->sample.identity.key;
	}
	return process->borrows_memory;
}

static __always_inline void measure_mappings(struct process *process, struct mm_struct *mm, __u32 resources,
                                             __u32 how)
{
	__s64 page = borrows_memory(process, mm) ? 0 : page_size();

	if (resources & BIT(VMEMORYUSE))
		set_amount(process, VMEMORYUSE, mm->total_vm * page, how);
	if (resources & BIT(DATASIZE))
		set_amount(process, DATASIZE, mm->data_vm * page, how);
	if (resources & BIT(STACKSIZE))
		set_amount(process, STACKSIZE, mm->stack_vm * page, how);
	if (resources & BIT(MEMORYLOCKED))
		set_amount(process, MEMORYLOCKED, mm->locked_vm * page, how);
}

/* Returns how much of that anonymous memory a process that has not called exec may have got by fork. */
__noinline __s64 inherited_part(__u64 key, __s64 anonymous, __s64 resident)
{
	struct process *process = process_at(key);
	struct process_id id;
	__s64 *least;

	if (!process)
		return anonymous;
	/* A pass meets many children that are as they were, with nothing of their own. */
	if (!process->sample.usage.private_bytes && process->sample.usage.memoryuse == resident &&
	    is_in_pass())
		return anonymous;
	id = id_of(process);
	if (!(least = bpf_map_lookup_elem(&inherited, &id))) {
		bpf_map_update_elem(&inherited, &id, &anonymous, BPF_NOEXIST);
		return anonymous;
	}
	if (anonymous < *least)
		*least = anonymous;
	return *least;
}

static __always_inline void measure_pages(struct process *process, struct task_struct *task, __u32 how)
{
	/* Before the memory, since exec replaces that first. */
	bool forked = READ_ONCE(task->group_leader->flags) & PF_FORKNOEXEC;
	struct mm_struct *mm = READ_ONCE(task->mm);
	struct footprint now = {};

	if (!mm || borrows_memory(process, mm))
		return;
	/* In one word, to spare the stack. */
	__u32 stamps = stamp_of(READ_ONCE(process->sample.usage.memoryuse)) |
	               stamp_of(READ_ONCE(process->sample.usage.swapuse)) >> STAMP_SHIFT;

	barrier_var(stamps);
	read_footprint(address_of(mm), &now);
	if (forked)
		now.anonymous -=
		    inherited_part(process->sample.identity.key, now.anonymous + now.swapped, now.resident);
	set_private(process->sample.identity.key, now.anonymous);
	/* What a hook has measured meanwhile is newer. Putting it back would make one crossing two. */
	how |= is_in_pass() ? IF_SAME : 0;
	set_amount(process, MEMORYUSE, now.resident, how | (stamps & STAMP_MASK));
	set_amount(process, SWAPUSE, now.swapped, how | stamps << STAMP_SHIFT);
}

static __always_inline void measure_files(struct process *process, struct task_struct *task, __u32 how)
{
	set_amount(process, OPENFILES, count_files(address_of(task)), how);
}

/* In thirtieths of a second, and never 0. */
static __always_inline __u16 file_clock(void)
{
	return bpf_ktime_get_boot_ns() >> 25 | 1;
}

#define FILE_CLOCK_SECOND (SECOND >> 25)

/* A request comes a moment before or after its descriptor. A pass that counted in between would give
 * the unit to another process, or take one that a refused call never gets. */
static __always_inline void measure_files_at_rest(struct process *process, struct task_struct *task)
{
	__s64 count = count_files(address_of(task));
	__u16 claimed = READ_ONCE(process->files_claimed);

	/* Without an epoch, the process may have been unwatched until now. */
	if (claimed && (__u16)(file_clock() - claimed) < FILE_CLOCK_SECOND && READ_ONCE(rules_epoch))
		return;
	if (claimed)
		process->files_claimed = 0;
	set_amount(process, OPENFILES, count, WATCH);
}

static __always_inline void measure_sizes(struct process *process, struct task_struct *task, __u32 resources,
                                          __u32 how)
{
	struct mm_struct *mm = task->mm;

	if (resources & MAPPING_RESOURCES && mm)
		measure_mappings(process, mm, resources, how);
	if (resources & PAGE_RESOURCES && mm &&
	    (process->sample.usage.memoryuse || !has_stayed_negligible(mm)))
		measure_pages(process, task, how);
	if (resources & BIT(OPENFILES))
		measure_files(process, task, how);
}

/* Between passes, only what a rule looks at is kept up to date. */
__noinline __u32 watched_resources(__u64 key)
{
	__u32 coverage = coverage_of_process(key);

	return coverage == ALL_COVERED ? limited_resources(~0, 0, 0) : coverage;
}

static __always_inline void measure_age(struct process *process, __u32 how)
{
	struct identity *identity = &process->sample.identity;

	change_process(identity->key, WALLCLOCK, bpf_ktime_get_boot_ns() - identity->start_ns, RAISE | how);
}

/* Moves a mark up to the counter that it follows, and returns by how much. */
__noinline __s64 advance(__u64 task_address, __u64 mark, __u64 counter)
{
	struct thread *thread = thread_at(task_address);
	struct process *process;
	__u64 *charged;
	__s64 step;

	if (!thread || !(process = process_at(thread->process)) ||
	    !IN_RANGE(mark, offsetof(struct thread, request) / sizeof(__u64)))
		return 0;
	charged = (__u64 *)thread + mark;
	bpf_spin_lock(&process->lock);
	step = counter - *charged;
	if (step > 0)
		*charged = counter;
	bpf_spin_unlock(&process->lock);
	return step > 0 ? step : 0;
}

#define ADVANCE(task, mark, counter)                                                                         \
	advance(address_of(task), offsetof(struct thread, mark) / sizeof(__u64), counter)

#define counts_io(task)                                                                                      \
	(bpf_core_field_exists((task)->ioac.read_bytes) && bpf_core_field_exists((task)->ioac.syscr))

/* Linux counts a thread's read and write calls, but not which of them reached storage. So calls
 * are operations as far as the traffic can account for them. */
static __always_inline __s64 operations_in(__s64 bytes, __s64 calls)
{
	__s64 most = (__u64)(bytes + SECTOR_BYTES - 1) / SECTOR_BYTES;

	return calls < most ? calls : most;
}

/* Leaves a thread's I/O so far uncharged. */
__noinline int skip_past_io(__u64 task_address)
{
	struct task_struct *task = (void *)task_address;
	struct thread *thread = thread_at(task_address);

	if (thread && counts_io(task)) {
		thread->read_bytes = PEEK(task, ioac.read_bytes);
		thread->write_bytes = PEEK(task, ioac.write_bytes);
		thread->read_calls = PEEK(task, ioac.syscr);
		thread->write_calls = PEEK(task, ioac.syscw);
	}
	return 0;
}

/* Asynchronous I/O makes no read or write call, but each request that it submits is at least one. */
static __always_inline void charge_io(__u64 key, enum resource volume, __s64 bytes, __s64 calls,
                                      bool submitting, __u32 how)
{
	__s64 operations = operations_in(bytes, calls);

	change_process(key, volume, bytes, how);
	if (operations || submitting)
		change_process(key, volume + READIOPS - READBPS, operations ?: 1, how);
}

static __always_inline void settle_io(struct thread *thread, struct task_struct *task, bool submitting,
                                      __u32 how)
{
	__s64 bytes;

	if (!counts_io(task))
		return;
	if (task->ioac.read_bytes != thread->read_bytes &&
	    (bytes = ADVANCE(task, read_bytes, task->ioac.read_bytes)))
		charge_io(thread->process, READBPS, bytes, ADVANCE(task, read_calls, task->ioac.syscr),
		          submitting, how);
	if (task->ioac.write_bytes != thread->write_bytes &&
	    (bytes = ADVANCE(task, write_bytes, task->ioac.write_bytes)))
		charge_io(thread->process, WRITEBPS, bytes, ADVANCE(task, write_calls, task->ioac.syscw),
		          submitting, how);
}

/* Charges what a thread has used since it was last settled. The thread's own counters are the only
 * source: those of its process also take in other threads and reaped children. */
static __always_inline void settle(struct thread *thread, struct task_struct *task, __u32 how)
{
	__s64 ran;

	if (task->se.sum_exec_runtime != thread->cpu_ns &&
	    (ran = ADVANCE(task, cpu_ns, task->se.sum_exec_runtime)))
		change_process(thread->process, CPUTIME, ran, how);
	settle_io(thread, task, false, how);
}
