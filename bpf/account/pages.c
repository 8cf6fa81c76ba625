//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Counting a process's pages.
 *
 * From Linux 6.2 each CPU keeps a share of every count, of up to max(32, 2 x CPUs) pages either
 * way. On 128 CPUs the total alone can be off by over 100 MiB, so the shares are added in. */

#define HAS_SHARES (!bpf_core_type_exists(struct mm_rss_stat))
/* Two short loops verify faster than one long one. */
#define CPUS_PER_BLOCK 32
#define MAX_CPU_BLOCKS 64

/* In bytes. */
struct footprint {
	__s64 resident, anonymous, swapped;
};

/* The last address space that changed on a CPU. */
struct glance {
	__u64 mm;
	/* Each count with only that CPU's share, and how far those have moved since all shares were read. */
	__s64 seen[NR_MM_COUNTERS], resident_drift, swapped_drift;
	/* What on_new_page has seen here since its last samples. */
	__s64 copied, filed;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct glance);
} glances SEC(".maps");

static __always_inline __s64 page_size(void)
{
	struct settings *config = single(&settings);

	return config ? config->page_size : 0;
}

static __always_inline __s64 read_atomic_count(struct mm_struct *mm, int member)
{
	return peek_word((__s64 *)&((struct mm_struct___atomic *)mm)->rss_stat + member);
}

/* Macros, because only a constant index is relocated. */
#define TOTAL(member) (HAS_SHARES ? PEEK(mm, rss_stat[member].count) : read_atomic_count(mm, member))
#define SHARE(member) (__s32) peek_word((void *)PEEK(mm, rss_stat[member].counters) + offset)

/* In pages. */
static __always_inline struct footprint read_totals(struct mm_struct *mm)
{
	return (struct footprint){TOTAL(MM_FILEPAGES) + TOTAL(MM_ANONPAGES) + TOTAL(MM_SHMEMPAGES),
	                          TOTAL(MM_ANONPAGES), TOTAL(MM_SWAPENTS)};
}

/* A CPU's copy of any per-CPU variable lies at one offset from its address. No helper tells that
 * offset, but a map of our own shows it: `copy` is that CPU's value of `glances`. */
static __always_inline __u64 per_cpu_offset(__u64 copy)
{
	return copy -
	       peek_word((void *)address_of(&glances) + bpf_core_field_offset(struct bpf_array, pptrs));
}

__noinline int add_shares(__u64 mm_address, __u64 copy, struct footprint *pages)
{
	struct mm_struct *mm = (void *)mm_address;

	if (!HAS_SHARES || !pages)
		return 0;
	__u64 offset = per_cpu_offset(copy);
	__s64 anonymous = SHARE(MM_ANONPAGES);

	pages->resident += SHARE(MM_FILEPAGES) + anonymous + SHARE(MM_SHMEMPAGES);
	pages->anonymous += anonymous;
	pages->swapped += SHARE(MM_SWAPENTS);
	return 0;
}

/* Reports whether there may be more CPUs. */
__noinline int add_block_of_shares(__u64 mm_address, __u32 first_cpu, struct footprint *pages)
{
	__u32 zero = 0;

	if (!HAS_SHARES)
		return false;
#pragma nounroll
	for (__u32 i = 0; i < CPUS_PER_BLOCK; i++) {
		void *copy = bpf_map_lookup_percpu_elem(&glances, &zero, first_cpu + i);

		if (!copy)
			return false;
		add_shares(mm_address, address_of(copy), pages);
	}
	return true;
}

static __always_inline __s64 to_bytes(__s64 shares, __s64 total_before, __s64 total_after)
{
	/* A share that is folded into the total meanwhile must not count twice. */
	__s64 pages = shares + (total_before < total_after ? total_before : total_after);

	return pages > 0 ? pages * page_size() : 0;
}

__noinline int read_footprint(__u64 mm_address, struct footprint *bytes)
{
	struct footprint before = read_totals((void *)mm_address), shares = {};

#pragma nounroll
	for (__u32 block = 0; block < MAX_CPU_BLOCKS; block++)
		if (!add_block_of_shares(mm_address, block * CPUS_PER_BLOCK, &shares))
			break;
	struct footprint after = read_totals((void *)mm_address);

	if (bytes) {
		bytes->resident = to_bytes(shares.resident, before.resident, after.resident);
		bytes->anonymous = to_bytes(shares.anonymous, before.anonymous, after.anonymous);
		bytes->swapped = to_bytes(shares.swapped, before.swapped, after.swapped);
	}
	return 0;
}

/* While every rule on memory is per process, none needs to know of a process with fewer pages. */
__s64 negligible_pages;

/* The kernel notes the peak before it unmaps anything, so no larger amount can be on record. */
static __always_inline bool has_stayed_negligible(struct mm_struct *mm)
{
	__s64 few = READ_ONCE(negligible_pages);

	return few && (__s64)mm->hiwater_rss < few && read_totals(mm).resident < few;
}

/* Inlined, its relocations can be moved to where a kernel without shares would meet them. */
static __noinline __s64 count_with_own_share(__u64 mm_address, __u64 member, struct glance *own)
{
	if (!HAS_SHARES)
		return read_atomic_count((void *)mm_address, member);
	struct percpu_counter *counter = (void *)mm_address +
	                                 bpf_core_field_offset(struct mm_struct, rss_stat) +
	                                 member * bpf_core_type_size(struct percpu_counter);

	return PEEK(counter, count) +
	       (__s32)peek_word((void *)PEEK(counter, counters) + per_cpu_offset(address_of(own)));
}

/* Reports, from this CPU's share of the count that changed, whether it is time to read them all. A fall that
 * goes unseen could get another process signalled, so less of that is let pass. */
static __always_inline bool is_worth_reading(__u64 mm_address, __u64 member)
{
	struct glance *last = single(&glances);

	if (!last || !IN_RANGE(member, NR_MM_COUNTERS))
		return true;
	if (last->mm == mm_address) {
		__s64 now = count_with_own_share(mm_address, member, last);
		__s64 *drift = member == MM_SWAPENTS ? &last->swapped_drift : &last->resident_drift;

		*drift += (now - last->seen[member]) * page_size();
		last->seen[member] = now;
		if (*drift < RESIDENT_STEP / 2 && *drift > -RESIDENT_STEP / 8)
			return false;
	} else {
		last->mm = mm_address;
		for (member = 0; member < NR_MM_COUNTERS; member++)
			last->seen[member] = count_with_own_share(mm_address, member, last);
	}
	last->resident_drift = last->swapped_drift = 0;
	return true;
}
