//go:build cgo

/* SPDX-License-Identifier: MIT */
/* What has to happen before the Go runtime starts, or beneath it. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "startup.h"

#define COUNT(array) (sizeof(array) / sizeof(*(array)))
#define THREAD_STACK_BYTES (8 << 20)
#define THREAD_TRIES 10

/* The runtime raises the last of these itself. */
static const int lifted[] = {RLIMIT_AS, RLIMIT_DATA, RLIMIT_NPROC, RLIMIT_NOFILE};

/* How the process was started, as far as the runtime changes that. */
static struct {
	char **environment;
	sigset_t blocked;
	bool ignored[NSIG], closed[STDERR_FILENO + 1];
	struct rlimit limits[COUNT(lifted)];
} caller;

static bool is_tool(const char *name, int argc, char **argv)
{
	return !strcmp(program_invocation_short_name, name) || (argc > 1 && !strcmp(argv[1], name));
}

/* The runtime reserves far more address space than it uses. A limit that was meant for a command of
 * cgexec, or for what rctl is asked about, is lifted as far as the caller has the right to. */
static void lift(int resource, struct rlimit limit)
{
	if (limit.rlim_cur != RLIM_INFINITY &&
	    setrlimit(resource, &(struct rlimit){RLIM_INFINITY, RLIM_INFINITY}))
		setrlimit(resource, &(struct rlimit){limit.rlim_max, limit.rlim_max});
}

__attribute__((constructor)) static void remember_caller(int argc, char **argv, char **environment)
{
	bool is_cgexec = is_tool("cgexec", argc, argv);
	struct sigaction action;
	struct rlimit space;

	if (argc && !strcmp(program_invocation_short_name, "cgexec"))
		try_shortcut(argv + 1);
	for (size_t i = 0; i < COUNT(lifted); i++)
		if (!getrlimit(lifted[i], &caller.limits[i]) && lifted[i] != RLIMIT_NOFILE &&
		    (is_cgexec || is_tool("rctl", argc, argv)))
			lift(lifted[i], caller.limits[i]);
#ifdef M_ARENA_MAX
	/* Each thread's own heap would reserve 64 MiB. */
	if (!getrlimit(RLIMIT_AS, &space) && space.rlim_cur != RLIM_INFINITY)
		mallopt(M_ARENA_MAX, 1);
#endif
	if (!is_cgexec)
		return;
	caller.environment = environment ? environment : environ;
	syscall(SYS_rt_sigprocmask, SIG_BLOCK, NULL, &caller.blocked, NSIG / 8);
	for (int signal = 1; signal < NSIG; signal++)
		caller.ignored[signal] = !sigaction(signal, NULL, &action) && action.sa_handler == SIG_IGN;
	for (int fd = 0; fd <= STDERR_FILENO; fd++)
		caller.closed[fd] = fcntl(fd, F_GETFD) < 0;
}

int exec_as_started(char **argv)
{
	struct rlimit now;

	/* Never above the present ones, which a rule may have lowered meanwhile. */
	for (size_t i = 0; i < COUNT(lifted); i++) {
		struct rlimit limit = caller.limits[i];

		if (getrlimit(lifted[i], &now))
			continue;
		limit.rlim_max = limit.rlim_max < now.rlim_max ? limit.rlim_max : now.rlim_max;
		limit.rlim_cur = limit.rlim_cur < now.rlim_cur ? limit.rlim_cur : now.rlim_cur;
		setrlimit(lifted[i], &limit);
	}
	for (int number = 1; number < NSIG; number++)
		if (caller.ignored[number])
			signal(number, SIG_IGN);
	/* The runtime has opened /dev/null there. */
	for (int fd = 0; fd <= STDERR_FILENO; fd++)
		if (caller.closed[fd])
			fcntl(fd, F_SETFD, FD_CLOEXEC);
	syscall(SYS_rt_sigprocmask, SIG_SETMASK, &caller.blocked, NULL, NSIG / 8);
	execvpe(argv[0], argv, caller.environment ? caller.environment : environ);
	return errno;
}

static _Noreturn void stop(const char *reason)
{
	static int stopping;
	char line[256];
	int length =
	    snprintf(line, sizeof(line), "%.32s: cannot run: %s\n", program_invocation_short_name, reason);

	/* Two threads can meet a limit at once. */
	while (__atomic_exchange_n(&stopping, 1, __ATOMIC_SEQ_CST))
		pause();
	while (write(STDERR_FILENO, line, length) < 0 && errno == EINTR)
		;
	_exit(1);
}

static _Noreturn void stop_for_memory(void)
{
	char reason[160] =
	    "it was refused memory, by an rctl rule on vmemoryuse, datasize or memoryuse, or by the kernel";
	struct rlimit limit;

	if (!getrlimit(RLIMIT_AS, &limit) && limit.rlim_cur != RLIM_INFINITY)
		snprintf(reason, sizeof(reason),
		         "the limit on address space, %llu MiB (ulimit -v, or an rctl rule on vmemoryuse), "
		         "is too small for it",
		         (unsigned long long)limit.rlim_cur >> 20);
	else if (!getrlimit(RLIMIT_DATA, &limit) && limit.rlim_cur != RLIM_INFINITY)
		snprintf(reason, sizeof(reason),
		         "the limit on data, %llu MiB (ulimit -d, or an rctl rule on datasize), is too small "
		         "for it",
		         (unsigned long long)limit.rlim_cur >> 20);
	stop(reason);
}

/* With cgo the runtime maps memory and starts threads through the C library, and answers a failure of
 * either with a trace of every goroutine. The linker sends those calls here. */
void *__real_mmap(void *address, size_t length, int protection, int flags, int fd, off_t offset);
int __real_pthread_create(pthread_t *thread, const pthread_attr_t *attributes, void *(*run)(void *),
                          void *argument);

void *__wrap_mmap(void *address, size_t length, int protection, int flags, int fd, off_t offset)
{
	void *mapped = __real_mmap(address, length, protection, flags, fd, offset);

	if (mapped == MAP_FAILED && errno == ENOMEM && flags & MAP_ANONYMOUS)
		stop_for_memory();
	return mapped;
}

int __wrap_pthread_create(pthread_t *thread, const pthread_attr_t *attributes, void *(*run)(void *),
                          void *argument)
{
	int error;

	for (int try = 1; (error = __real_pthread_create(thread, attributes, run, argument)) == EAGAIN;
	     try++) {
		if (try < THREAD_TRIES) {
			usleep(try * 4000);
			continue;
		}
		/* The same error stands for a stack that could not be mapped. */
		__wrap_mmap(NULL, THREAD_STACK_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1,
		            0);
		stop("the limit on threads (an rctl rule on nthr, ulimit -u, or pids.max) leaves too few for "
		     "it");
	}
	return error;
}
