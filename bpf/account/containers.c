//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Which cgroups are in a container that one of root's runtimes has started. */

#define EACH_BYTE(byte) (0x0101010101010101ULL * (byte))
#define AT_LEAST(word, byte) ((word) + EACH_BYTE(0x80 - (byte)))
#define MAX_CONTAINER_DEPTH 12
#define CONTAINER_SLOTS 1024
/* In place of a level: the kubelet, the runtime or the daemon's pod, which are in no jail but the root. */
#define SPARED 255

/* The id of its cgroup, where the daemon runs in one. */
__u64 own_pod;

/* Until one has been seen, nobody pays for the question. */
bool has_containers;
/* A cgroup's id, and below that its container's level. */
static __u64 container_levels[CONTAINER_SLOTS];

/* The task's cgroup in the hierarchy of jails. */
static __always_inline struct cgroup *jail_of(__u64 task_address)
{
	struct settings *config = single(&settings);
	struct css_set *set = PEEK((struct task_struct *)task_address, cgroups);

	if (!config || !config->jail_hierarchy)
		return PEEK(set, dfl_cgrp);
	struct cgroup_subsys_state *css = (void *)peek_word(set->subsys + config->jail_controller);

	return PEEK(css, cgroup);
}

/* Each returns 0 if all is well. */
static __always_inline __u64 not_hex(__u64 word)
{
	__u64 hex =
	    (AT_LEAST(word, '0') & ~AT_LEAST(word, '9' + 1)) | (AT_LEAST(word, 'a') & ~AT_LEAST(word, 'g'));

	return (~hex | word) & EACH_BYTE(0x80);
}

static __always_inline __u64 any_nul(__u64 word)
{
	return (word - EACH_BYTE(1)) & ~word & EACH_BYTE(0x80);
}

/* An id has 64 digits, and follows at most "cri-containerd-". safeName of rules/ keeps users' names from
 * looking so. */
static __always_inline bool is_container_name(const char *name)
{
	__u64 first = peek_word(name), wrong = any_nul(first);

	if (first == 0x6c7961702e63786c /* "lxc.payl" */)
		return true;
	if (peek_word(name + 6) == 0x2d6e6f6d6e6f632d /* "-conmon-" */)
		return false;
	wrong |= any_nul(peek_word(name + 8));
#pragma nounroll
	for (int i = 16; i < 64; i += 8)
		wrong |= not_hex(peek_word(name + i));
	return !wrong;
}

static __always_inline bool is_node_unit(const char *text)
{
	struct unit_name name = {{peek_word(text), peek_word(text + 8)}};
	__u64 nuls = any_nul(name.words[1]);

	name.words[1] &= (nuls & -nuls) - 1;
	return bpf_map_lookup_elem(&node_units, &name);
}

static __always_inline bool is_only_roots(struct cgroup *cgroup)
{
	return !(PEEK(cgroup, kn, iattr, ia_uid.val) | (PEEK(cgroup, kn, mode) & 022));
}

/* Returns that of the outermost container around a task or else a cgroup, or 0. Whoever can write above it
 * could have chosen its name. It calls nothing, since Linux 6.1 has no stack left here. */
__noinline __u32 container_level(__u64 task_address, __u64 cgroup_address)
{
	struct cgroup *cgroup = task_address ? jail_of(task_address) : (void *)cgroup_address;
	__u64 key = PEEK(cgroup, kn, id) << 8, *slot = &container_levels[key >> 8 & (CONTAINER_SLOTS - 1)];
	__u64 level = READ_ONCE(*slot) ^ key;

	if (level < 256)
		return level;
	level = 0;
#pragma nounroll
	for (int i = 0; i < MAX_CONTAINER_DEPTH && cgroup; i++) {
		if (!is_only_roots(cgroup))
			level = 0;
		if (is_container_name(PEEK(cgroup, kn, name)))
			level = PEEK(cgroup, level) & 255;
		else if (own_pod && (PEEK(cgroup, kn, id) == own_pod || is_node_unit(PEEK(cgroup, kn, name))))
			level = SPARED;
		cgroup = PEEK(cgroup, self.parent, cgroup);
	}
	if (cgroup)
		return 0;
	if (level)
		has_containers = true;
	*(volatile __u64 *)slot = key | level;
	return level;
}
