//go:build ignore

/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Descriptors. Only the making of a file can be refused, and most calls reserve the descriptor
 * first; so the request is made there, and made again with the file if it did not fit. */

/* In thread.unclaimed_files: the file that comes next has its descriptor paid for. */
#define PAID 0xff

/* Counting them takes as long as the table has ever been large. */
static __always_inline bool watches_files(void)
{
	return is_watched(current_task(), BIT(OPENFILES));
}

__noinline int note_file_request(void)
{
	struct process *process = process_at(current_process());

	if (process)
		process->files_claimed = file_clock();
	return 0;
}

static __always_inline bool try_charge_files(__s64 more, __u32 how)
{
	note_file_request();
	__s64 wanted = count_files(bpf_get_current_task()) + more;

	return change_process(current_process(), OPENFILES, wanted, RAISE | TRY_CHARGE | WATCH | how);
}

static __always_inline void recount_files(void)
{
	if (!watches_files())
		return;
	struct task_struct *task = current_task();
	struct process *process = process_at(address_of(task->signal));
	struct thread *thread = current_thread();

	if (thread) {
		thread->opening = false;
		thread->unclaimed_files = 0;
	}
	if (process && !(task->flags & PF_EXITING))
		measure_files(process, task, WATCH);
}

SEC("fexit/alloc_fd")
int BPF_PROG(on_reserve_fd, unsigned int start, unsigned int end, unsigned int flags, int fd)
{
	if (!watches_files())
		return 0;
	struct thread *thread = current_thread();

	if (fd == -EMFILE) {
		/* The rlimit was quicker. This only counts the denial. */
		try_charge_files(1, 0);
		recount_files();
	} else if (fd >= 0 && thread) {
		thread->opening = try_charge_files(0, QUIET);
		thread->unclaimed_files = thread->opening ? 0 : PAID;
	}
	return 0;
}

/* A pipe's files come before its descriptors. */
SEC("fentry/create_pipe_files")
int BPF_PROG(on_pipe)
{
	struct thread *thread = watches_files() ? current_thread() : NULL;

	if (thread) {
		thread->unclaimed_files = 2;
		thread->opening = true;
	}
	return 0;
}

/* Every descriptor below next_fd is taken, and the last one has no file until its call succeeds. */
__noinline int has_reserved_descriptor(__u64 task_address)
{
	struct files_struct *files = PEEK((struct task_struct *)task_address, files);
	__u32 next = PEEK(files, next_fd);

	return next && !peek_word(PEEK(files, fdt, fd) + next - 1);
}

/* An open is checked twice. Were its payment forgotten between, another's refused request could cost it the
 * last unit. */
static __always_inline int check_new_file(bool is_last_look)
{
	if (!watches_files())
		return 0;
	struct task_struct *task = current_task();
	struct thread *thread = current_thread();
	__u8 more = 0;

	if (task->flags & PF_KTHREAD)
		return 0;
	if (thread) {
		bool opening = thread->opening;

		more = thread->unclaimed_files;
		thread->opening = false;
		thread->unclaimed_files = more == PAID && !is_last_look ? PAID : 0;
		/* Some files get no descriptor. But on_reserve_fd may have been skipped, or be missing. */
		if (more == PAID || (!opening && !has_reserved_descriptor(address_of(task))))
			return 0;
	}
	return try_charge_files(more, 0) ? refuse(EMFILE) : 0;
}

SEC("fmod_ret/security_file_alloc")
int BPF_PROG(deny_file)
{
	return check_new_file(false);
}

/* Newer kernels allow no LSM program there. This catches an open for which they skip deny_file. */
SEC("lsm/file_open")
int BPF_PROG(deny_open)
{
	return check_new_file(true);
}

/* No other hook follows such a refusal, and no pass corrects a process that keeps trying. */
static __always_inline int check_copied_file(void)
{
	if (!watches_files() || !try_charge_files(1, 0))
		return 0;
	recount_files();
	return refuse(EMFILE);
}

SEC("fmod_ret/security_file_fcntl")
int BPF_PROG(deny_dupfd, struct file *file, unsigned int command)
{
	return command == F_DUPFD || command == F_DUPFD_CLOEXEC ? check_copied_file() : 0;
}

SEC("fmod_ret/security_file_receive")
int BPF_PROG(deny_passed_fd)
{
	return check_copied_file();
}

/* dup makes no file, so its refused request is still open. */
SEC("fentry/fd_install")
int BPF_PROG(on_install_fd)
{
	struct thread *thread = watches_files() ? current_thread() : NULL;

	if (thread && thread->opening)
		recount_files();
	else if (thread)
		thread->unclaimed_files = 0;
	return 0;
}

SEC("fexit/do_dup2")
int BPF_PROG(on_dup2)
{
	recount_files();
	return 0;
}

SEC("fexit/put_unused_fd")
int BPF_PROG(on_unused_fd)
{
	recount_files();
	return 0;
}

SEC("fentry/filp_flush")
int BPF_PROG(on_close)
{
	recount_files();
	return 0;
}
