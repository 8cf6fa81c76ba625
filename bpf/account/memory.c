//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Address space and resident memory. */

static __always_inline bool moved_a_step(__s64 charged, __s64 actual)
{
	return actual - charged >= RESIDENT_STEP || charged - actual >= RESIDENT_STEP;
}

/* Reclaim and CLONE_VM children change the counts of a process from another task. */
SEC("tp_btf/rss_stat")
int BPF_PROG(on_rss, struct mm_struct *mm, int member)
{
	mm = UNTRUSTED(mm);
	if (has_stayed_negligible(mm) || !is_worth_reading(address_of(mm), member))
		return 0;
	struct task_struct *task = bpf_core_field_exists(mm->owner) ? mm->owner : current_task();
	struct process *process;

	/* On arm64 a read through NULL can sleep, after which the kernel skips this for good. */
	if (!task || address_of(task->mm) != address_of(mm) || task->flags & PF_EXITING ||
	    !is_watched(task, PAGE_RESOURCES) || !(process = record_of(task)))
		return 0;
	struct footprint now = {};

	read_footprint(address_of(mm), &now);
	if (!moved_a_step(process->sample.usage.swapuse, now.swapped) &&
	    !moved_a_step(process->sample.usage.memoryuse, now.resident))
		return 0;
	if (process->sample.owner.uid != user_of(task))
		follow(process, task);
	measure_pages(process, task, WATCH);
	return 0;
}

#define PAGE_MAPPING_ANON 1
#define HAS_FLAG(flags, name) ((flags) >> bpf_core_enum_value(enum pageflags, name) & 1)

/* RSS shows neither a page that is copied on write nor one that is written to tmpfs. Pages come
 * here in small batches, some of them another task's, so a sample only makes the daemon look. */
SEC("tp_btf/mm_lru_insertion")
int BPF_PROG(on_new_page, struct page *page)
{
	if (!is_watched(current_task(), BIT(MEMORYUSE)))
		return 0;
	__u64 address = address_of(page), flags = peek_word((void *)address);
	struct glance *cpu = single(&glances);

	if (!cpu || !HAS_FLAG(flags, PG_swapbacked))
		return 0;
	bool anonymous = (__u64)PEEK((struct page *)address, mapping) & PAGE_MAPPING_ANON;
	__s64 *taken = anonymous ? &cpu->copied : &cpu->filed;
	__u32 huge = HAS_FLAG(flags, PG_head) ? HUGE : 0;

	if (!huge && (*taken += page_size()) < RESIDENT_STEP)
		return 0;
	*taken = 0;
	change_process(current_process(), MEMORYUSE, 0, WATCH | huge | (anonymous ? COPIED : FILED));
	return 0;
}

/* Inlined, it takes the chain of calls from deny_mmap past the stack that Linux 6.1 allows. */
static __noinline bool watches_mappings(void)
{
	return is_watched(current_task(), MAPPING_RESOURCES | PAGE_RESOURCES);
}

/* The resources that no rule is on, which can wait for a pass. The daemon sets it with each plan. */
__u32 unruled;

static __always_inline void remeasure_mappings(struct task_struct *task)
{
	struct process *process = process_at(address_of(task->signal));

	if (!process || task->flags & PF_EXITING)
		return;
	if (process->sample.owner.uid != user_of(task))
		follow(process, task);
	measure_mappings(process, task->mm, ~READ_ONCE(unruled), WATCH);
}

/* Every change of the mappings ends here, and replaces the request that was made for it. */
SEC("tp_btf/mmap_lock_released")
int BPF_PROG(on_mappings, struct mm_struct *mm)
{
	struct task_struct *task = current_task();
	struct thread *thread;

	if (task->mm != mm || !is_watched(task, MAPPING_RESOURCES | PAGE_RESOURCES))
		return 0;
	if ((thread = current_thread()) && thread->call != CALL_OTHER) {
		thread->call = CALL_OTHER;
		thread->request = 0;
	}
	if (!(task->flags & PF_EXITING))
		record_of(task);
	remeasure_mappings(task);
	return 0;
}

__noinline int note_mapping_request(void)
{
	struct process *process = process_at(current_process());

	if (process)
		process->claimed_ns = bpf_ktime_get_boot_ns();
	return 0;
}

static __always_inline bool try_charge_size(enum resource resource, __u64 pages, __u64 more_bytes)
{
	__u64 page = page_size();
	__u64 more = more_bytes < MAX_REQUEST ? (more_bytes + page - 1) & -page : MAX_REQUEST;

	if (!is_ruled(resource))
		return false;
	note_mapping_request();
	return change_process(current_process(), resource, pages * page + more, RAISE | TRY_CHARGE | WATCH);
}

/* No shared amount refuses a small process, and its own is far off. */
__noinline int is_far_from_any_amount(__u32 resource)
{
	struct process *process = process_at(current_process());

	return process &&
	       process->sample.usage.memoryuse + process->sample.usage.swapuse <
	           (__s64)*small_request_of(resource) &&
	       is_small(current_process());
}

static __always_inline bool is_over(enum resource resource)
{
	return is_ruled(resource) && !is_far_from_any_amount(resource) &&
	       change_process(current_process(), resource, 0, TRY_CHARGE);
}

/* Asks for more address space, of which `bytes` take on the flags. */
static __noinline bool try_charge_mapping(__u64 fresh_bytes, __u64 bytes, __u64 vm_flags, bool anonymous)
{
	struct task_struct *task = current_task();
	struct mm_struct *mm = task->mm;
	bool refused;

	if (vm_flags & VM_GROWSDOWN)
		refused = try_charge_size(STACKSIZE, mm->stack_vm, bytes);
	else
		refused = (anonymous && vm_flags & VM_WRITE && (is_over(MEMORYUSE) || is_over(SWAPUSE))) ||
		          ((vm_flags & (VM_WRITE | VM_SHARED)) == VM_WRITE &&
		           try_charge_size(DATASIZE, mm->data_vm, bytes));
	return refused || try_charge_size(VMEMORYUSE, mm->total_vm, fresh_bytes) ||
	       (vm_flags & VM_LOCKED && try_charge_size(MEMORYLOCKED, mm->locked_vm, bytes));
}

static __always_inline void note_call(enum call call, __u64 request)
{
	struct thread *thread = current_thread();

	if (thread) {
		thread->call = call;
		thread->request = request;
	}
}

/* The call ends before it takes the lock, so what it was charged is given back here. */
static __always_inline int refuse_mapping(void)
{
	note_call(CALL_OTHER, 0);
	remeasure_mappings(current_task());
	return refuse(ENOMEM);
}

SEC("fentry/vm_mmap_pgoff")
int BPF_PROG(on_mmap, struct file *file, unsigned long address, unsigned long length)
{
	if (watches_mappings())
		note_call(CALL_MMAP, length);
	return 0;
}

/* A fixed mapping nearly always replaces another, so it is taken to add no address space. */
static __always_inline int check_mmap(struct file *file, unsigned long protection, unsigned long flags)
{
	if (!watches_mappings())
		return 0;
	struct task_struct *task = current_task();
	struct thread *thread = current_thread();
	__u64 length = thread && thread->call == CALL_MMAP ? thread->request : 0;
	/* The flags that matter here have the same values in both sets. */
	__u64 vm_flags = (protection & PROT_WRITE) | (flags & (MAP_GROWSDOWN | MAP_LOCKED)) |
	                 (task->mm->def_flags & VM_LOCKED) | (flags & MAP_SHARED ? VM_SHARED : 0);
	/* The verifier of an LSM hook may take it that there is always a file. */
	bool anonymous = !address_of(file);

	return try_charge_mapping(flags & MAP_FIXED ? 0 : length, length, vm_flags, anonymous)
	           ? refuse_mapping()
	           : 0;
}

SEC("fmod_ret/security_mmap_file")
int BPF_PROG(deny_mmap, struct file *file, unsigned long protection, unsigned long flags)
{
	return check_mmap(file, protection, flags);
}

/* The one LSM hook whose arguments are not those of its security_ function. */
SEC("lsm/mmap_file")
int BPF_PROG(deny_mmap_lsm, struct file *file, unsigned long asked, unsigned long protection,
             unsigned long flags)
{
	return check_mmap(file, protection, flags);
}

SEC("fentry/security_shm_shmat")
int BPF_PROG(on_shmat, struct kern_ipc_perm *segment)
{
	if (watches_mappings())
		note_call(CALL_MMAP, BPF_CORE_READ((struct shmid_kernel *)segment, shm_segsz));
	return 0;
}

/* The hook is not told how much of the area is meant, so it refuses only one who is already over. */
SEC("fmod_ret/security_file_mprotect")
int BPF_PROG(deny_mprotect, struct vm_area_struct *area, unsigned long asked, unsigned long protection)
{
	struct task_struct *task = current_task();

	if (!watches_mappings())
		return 0;
	note_call(CALL_MPROTECT, 0);
	if (!(protection & PROT_WRITE) || area->vm_flags & (VM_WRITE | VM_SHARED))
		return 0;
	return try_charge_size(DATASIZE, task->mm->data_vm, 1) ? refuse(ENOMEM) : 0;
}

/* brk, mremap and stack growth pass here with their size, and then ask for the memory. */
SEC("fexit/may_expand_vm")
int BPF_PROG(on_expand, struct mm_struct *mm, void *flags, unsigned long pages, bool within_rlimits)
{
	if (!watches_mappings())
		return 0;
	struct task_struct *task = current_task();
	struct thread *thread = current_thread();
	__u64 bytes = pages * page_size(), vm_flags = address_of(flags);

	/* Newer kernels pass the flags by address. No flag is the highest bit. */
	if ((__s64)vm_flags < 0)
		vm_flags = peek_word((void *)vm_flags);
	if (!thread || thread->call != CALL_OTHER || task->mm != mm)
		return 0;
	if (try_charge_mapping(bytes, bytes, vm_flags, !within_rlimits || vm_flags & VM_ACCOUNT))
		thread->call = CALL_REFUSED;
	return 0;
}

SEC("fmod_ret/security_vm_enough_memory_mm")
int BPF_PROG(deny_expand)
{
	struct thread *thread = watches_mappings() ? current_thread() : NULL;

	if (!thread || thread->call != CALL_REFUSED)
		return 0;
	thread->call = CALL_OTHER;
	return refuse(ENOMEM);
}

/* mremap asks for no memory where the mapping is shared or PROT_NONE. It asks for an address: in place, and
 * then elsewhere. */
SEC("fmod_ret/security_mmap_addr")
int BPF_PROG(deny_remap)
{
	struct thread *thread = watches_mappings() ? current_thread() : NULL;

	return thread && thread->call == CALL_REFUSED ? refuse(ENOMEM) : 0;
}

SEC("fentry/do_mlock")
int BPF_PROG(on_mlock, unsigned long start, unsigned long length)
{
	note_call(CALL_MLOCK, length);
	return 0;
}

/* In thread.request: the whole address space. */
#define EVERYTHING (~0ULL >> 1)

/* The daemon adds the architecture's prefix. */
SEC("fentry/sys_mlockall")
int BPF_PROG(on_mlockall)
{
	note_call(CALL_MLOCK, EVERYTHING);
	return 0;
}

/* A call that fails early takes no lock, whose release would end it. */
SEC("fexit/do_mlock")
int BPF_PROG(on_mlock_end)
{
	note_call(CALL_OTHER, 0);
	return 0;
}

SEC("fexit/sys_mlockall")
int BPF_PROG(on_mlockall_end)
{
	note_call(CALL_OTHER, 0);
	return 0;
}

/* mlock has no hook. It asks for this capability once it is past its rlimit. */
SEC("fmod_ret/security_capable")
int BPF_PROG(deny_mlock, const struct cred *cred, void *namespace, int capability)
{
	struct task_struct *task = current_task();
	struct thread *thread;

	/* Other callers, such as io_uring, lock nothing that is counted here. */
	if (capability != CAP_IPC_LOCK || !(thread = current_thread()) || thread->call != CALL_MLOCK)
		return 0;
	if (thread->request != EVERYTHING)
		return try_charge_size(MEMORYLOCKED, task->mm->locked_vm, thread->request) ? -EPERM : 0;
	return try_charge_size(MEMORYLOCKED, task->mm->total_vm, 0) ? -EPERM : 0;
}

/* Where the kernel's types lack this, it is dump_user_range, which comes after each mapping. */
SEC("fexit/elf_core_dump")
int BPF_PROG(on_core_dump, struct coredump_params *dump)
{
	record_of(current_task());
	change_process(current_process(), COREDUMPSIZE, dump->pos + dump->to_skip, SET | WATCH);
	return 0;
}
