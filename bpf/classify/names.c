//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Finds the classes that a process's names belong to. */

#define MAX_LEVELS 128
#define MAX_STACKED_MOUNTS 8

/* Returns false if the path is full. */
static __always_inline bool prepend(struct scratch *s, const void *name, __u64 length)
{
	__u64 head = s->head;

	if (s->skip_levels) {
		s->skip_levels--;
		return true;
	}
	length &= NAME_BYTES - 1;
	if (head <= length)
		return false;
	head = (head - length - 1) & (PATH_BYTES - 1);
	s->path[head] = '/';
	bpf_probe_read_kernel(&s->path[head + 1], length, name);
	s->head = head;
	if (!s->base)
		s->base = head + 1;
	return true;
}

enum progress {
	MORE,
	COMPLETE,
	TOO_LONG
};

/* Goes one level up from s->walk, across mounts. An unlinked binary keeps its name and parent. */
GLOBAL int climb(struct scratch *s)
{
	if (!s)
		return TOO_LONG;
	struct dentry *dentry = (void *)s->walk.dentry;
	struct vfsmount *vfsmount = (void *)s->walk.vfsmount;

	if (dentry == PEEK(vfsmount, mnt_root)) {
		__u64 offset = bpf_core_field_offset(struct mount, mnt);
		struct mount *mount = (void *)vfsmount - offset;
		struct mount *parent = PEEK(mount, mnt_parent);

		s->walk.dentry = (__u64)PEEK(mount, mnt_mountpoint);
		s->walk.vfsmount = (__u64)parent + offset;
		return parent == mount ? COMPLETE : MORE;
	}
	if (!prepend(s, PEEK(dentry, d_name.name), PEEK(dentry, d_name.len)))
		return TOO_LONG;
	s->walk.dentry = (__u64)PEEK(dentry, d_parent);
	/* A memfd is its own parent. */
	return s->walk.dentry == (__u64)dentry ? COMPLETE : MORE;
}

GLOBAL int climb_to_top(struct scratch *s)
{
	for (int level = 0; level < MAX_LEVELS; level++) {
		int progress = climb(s);

		if (progress != MORE)
			return progress;
	}
	return TOO_LONG;
}

/* Two short loops verify faster than one long one. */
#define BYTES_PER_BLOCK 15
_Static_assert((NAME_BYTES - 1) % BYTES_PER_BLOCK == 0, "blocks must fill a name");

/* Returns how many bytes of s->given lie between `end` and the slash before it, up to a block. */
GLOBAL __u32 bytes_since_slash(struct scratch *s, __u64 end)
{
	__u32 length;

	for (length = 0; s && length < BYTES_PER_BLOCK; length++) {
		__u64 at = end - length - 1;

		barrier_var(at);
		if (at >= GIVEN_BYTES || s->given[at] == '/')
			break;
	}
	return length;
}

/* Returns the length of the last level of s->given. */
GLOBAL int last_level(struct scratch *s)
{
	__u32 length = 0, more = BYTES_PER_BLOCK;

	for (int block = 0; s && block < (NAME_BYTES - 1) / BYTES_PER_BLOCK && more == BYTES_PER_BLOCK;
	     block++)
		length += more = bytes_since_slash(s, s->given_length - length);
	return length;
}

/* Moves the last level of s->given to the path, resolving . and .. by their spelling. */
GLOBAL int take_level(struct scratch *s)
{
	if (!s)
		return TOO_LONG;
	__u32 length = last_level(s);
	__u64 start = (s->given_length - length) & (GIVEN_BYTES - 1);
	const char *name = &s->given[start];

	if (length == 2 && name[0] == '.' && name[1] == '.')
		s->skip_levels++;
	else if (length && !(length == 1 && name[0] == '.') && !prepend(s, name, length))
		return TOO_LONG;
	s->given_length = start ? start - 1 : 0;
	return s->given_length ? MORE : COMPLETE;
}

static __always_inline void start_path(struct scratch *s)
{
	s->head = PATH_BYTES;
	s->base = s->skip_levels = 0;
}

static __always_inline bool wants_names(const struct settings *settings)
{
	return settings->has_names || settings->has_name_prefixes || settings->needs_program ||
	       settings->has_paths || settings->has_path_prefixes;
}

static __always_inline __u32 limits_in(struct scratch *s, __u64 slot)
{
	return slot < NAME_CLASSES / 2 ? s->given_limits : 0;
}

/* Fills two classes, from `slot` on, for the text at path[from]. */
GLOBAL int look_up_name(struct scratch *s, __u64 from, __u64 slot, int exact, int prefix)
{
	struct class_ref *found;

	if (slot > NAME_CLASSES - 2 || !(exact || prefix) || !(s = as_map_value(s)))
		return 0;
	from &= PATH_BYTES - 1;
	/* The bytes after path[PATH_BYTES] stay zero, so this pads the key as well. */
	bpf_probe_read_kernel(s->name.name, NAME_BYTES, &s->path[from]);
	s->name.generation = s->generation;
	if (exact && (found = LOOK_UP_GROWING(names, &s->name)))
		s->match.classes[slot] = found->class | limits_in(s, slot);
	if (!prefix)
		return 0;
	bpf_probe_read_kernel(s->prefix.prefix, NAME_BYTES - 1, &s->path[from]);
	s->prefix.bits = NAME_BYTES * 8;
	s->prefix.generation = s->generation;
	if ((found = bpf_map_lookup_elem(&prefixes, &s->prefix)))
		s->match.classes[slot + 1] = found->class | limits_in(s, slot);
	return 0;
}

/* Takes a path that has just its base name, and returns whether the rest is needed. */
GLOBAL int look_up_base(struct scratch *s, __u64 slot)
{
	if (!s || !s->base)
		return false;
	s->named = how_named(s->generation, *(__u64 *)&s->path[PATH_BYTES - 8]);
	look_up_name(s, s->base, slot, s->named && s->settings.has_names, s->settings.has_name_prefixes);
	if (s->settings.needs_program && !s->match.program[0] && !(limits_in(s, slot) & NAME_NOT_FOR_IDS))
		bpf_probe_read_kernel(s->match.program, PROGRAM_BYTES - 1,
		                      &s->path[s->base & (PATH_BYTES - 1)]);
	return (s->named == NAMED_BY_PATH && s->settings.has_paths) || s->settings.has_path_prefixes;
}

static __always_inline void look_up_path(struct scratch *s, __u64 slot)
{
	look_up_name(s, s->head, slot + 2, s->named == NAMED_BY_PATH && s->settings.has_paths,
	             s->settings.has_path_prefixes);
}

/* A program started through a descriptor has no path worth matching. */
static __always_inline bool given_by_descriptor(const char *given)
{
	__u64 start;

	__builtin_memcpy(&start, given, sizeof(start));
	return start == 0x2f64662f7665642f /* "/dev/fd/" */ ||
	       (start & 0xffffffffffff) == 0x2f636f72702f /* "/proc/" */;
}

GLOBAL int classify_given(struct scratch *s)
{
	if (!s || !s->given_length || given_by_descriptor(s->given))
		return 0;
	start_path(s);
	int progress = take_level(s);

	if (!look_up_base(s, 0))
		return 0;
	for (int level = 1; level < MAX_LEVELS && progress == MORE; level++)
		progress = take_level(s);
	if (progress == COMPLETE && s->given[0] != '/') {
		s->walk = s->work_dir;
		progress = climb_to_top(s);
	}
	if (progress == COMPLETE)
		look_up_path(s, 0);
	return 0;
}

GLOBAL int classify_executable(struct scratch *s)
{
	int progress = MORE;

	if (!s)
		return 0;
	start_path(s);
	s->walk = s->executable;
	/* A binary that is itself a mount point has no name until the mounts are crossed. */
	for (int mounts = 0; mounts < MAX_STACKED_MOUNTS && progress == MORE && !s->base; mounts++)
		progress = climb(s);
	if (!look_up_base(s, NAME_CLASSES / 2))
		return 0;
	if (progress == MORE)
		progress = climb_to_top(s);
	if (progress == COMPLETE)
		look_up_path(s, NAME_CLASSES / 2);
	return 0;
}

/* Takes the result of reading a string into s->given. One that did not fit is dropped. */
static __always_inline void set_given_length(struct scratch *s, long size)
{
	s->given_length = size > 1 && size < GIVEN_BYTES ? size - 1 : 0;
}

/* A subordinate uid stands for the user whose container it is in, unless a rule names it. */
GLOBAL __u32 matched_uid(__u64 cred_address, __u32 generation)
{
	const struct cred *cred = (void *)cred_address;
	__u32 uid = PEEK(cred, euid.val), owner = uid ? namespace_owner(cred) : 0;
	struct range_key key = {128, generation, NAMED_USERS, KIND_USER, __builtin_bswap32(uid)};

	return owner && !bpf_map_lookup_elem(&id_ranges, &key) ? owner : uid;
}

/* Records what the matcher needs, but for s->given. */
static __always_inline void observe(struct scratch *s, struct task_struct *task, const struct cred *cred,
                                    struct file *executable)
{
	struct fs_struct *fs = READ_ONCE(task->fs);
	__u32 mode = executable->f_inode->i_mode;

	s->given_limits = (mode & (S_ISUID | S_ISGID)) * (NAME_NOT_FOR_GID / S_ISGID);
	s->match.uid = matched_uid(address_of(cred), s->generation);
	s->match.gid = cred->egid.val;
	s->match.real_time = task->policy == SCHED_FIFO || task->policy == SCHED_RR;
	s->executable = (struct place){(__u64)executable->f_path.dentry, (__u64)executable->f_path.mnt};
	/* A task that a scan looks at can exit meanwhile. */
	s->work_dir = fs ? (struct place){(__u64)fs->pwd.dentry, (__u64)fs->pwd.mnt} : (struct place){};
}

static __always_inline void classify_names(struct scratch *s)
{
	s->match.pid = s->pid;
	s->match.generation = s->generation;
	__builtin_memset(s->match.classes, 0, sizeof(s->match.classes));
	__builtin_memset(s->match.program, 0, sizeof(s->match.program));
	if (wants_names(&s->settings)) {
		__u32 given_length = s->given_length;

		classify_given(s);
		s->given_length = given_length;
		classify_executable(s);
	}
}
