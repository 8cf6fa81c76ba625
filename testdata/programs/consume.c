/* Uses resources on command, for the accounting tests.
 *
 * Reads lines of "STEP COUNT SIZE", takes the step COUNT times or until it fails, and answers with
 * "DONE ERRNO". A COUNT of -1 repeats it for good. argv[1] is the file for I/O, and two more
 * arguments stand for the input and output. */
#define _GNU_SOURCE
#include <alloca.h>
#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <pthread.h>
#include <sched.h>
#include <setjmp.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/msg.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/sem.h>
#include <sys/shm.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum {
	PAGE = 4096,
	MAX_KEPT = 4096,
	FILE_BYTES = 8 << 20
};

/* Shared with every descendant. */
static struct {
	atomic_long signals, settled;
} *shared;

static struct {
	void *start;
	long size;
} mappings[MAX_KEPT];
static pid_t children[MAX_KEPT];
static int mapped, forked, queue = -1, semaphores = -1;
static const char *path;
static sigjmp_buf fault;

static int check(long result)
{
	return result < 0 ? errno : 0;
}

static int map(long size, int protection, char **start)
{
	*start = mmap(NULL, size, protection, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (*start == MAP_FAILED)
		return errno;
	mappings[mapped % MAX_KEPT].start = *start;
	mappings[mapped++ % MAX_KEPT].size = size;
	return 0;
}

static int step_reserve(long size)
{
	char *start;
	return map(size, PROT_NONE, &start);
}

static int step_data(long size)
{
	char *start;
	return map(size, PROT_READ | PROT_WRITE, &start);
}

static int step_brk(long size)
{
	return check((long)sbrk(size));
}

static int step_protect(long size)
{
	return step_reserve(size)
	           ?: check(mprotect(mappings[mapped - 1].start, size, PROT_READ | PROT_WRITE));
}

static int step_remap(long size)
{
	char *start;
	return map(PAGE, PROT_READ | PROT_WRITE, &start)
	           ?: check((long)mremap(start, PAGE, size, MREMAP_MAYMOVE));
}

/* Each mapping is at an address where there was none. */
static int step_fixed(long size)
{
	static char *next = (char *)(1L << 36);
	void *start = mmap(next, size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0);

	next += size;
	return check((long)start);
}

/* Makes the last mapping SIZE bytes longer. */
static int step_stretch(long size)
{
	long old = mappings[mapped - 1].size;
	void *start = mremap(mappings[mapped - 1].start, old, old + size, MREMAP_MAYMOVE);

	if (start == MAP_FAILED)
		return errno;
	mappings[mapped - 1].start = start;
	mappings[mapped - 1].size += size;
	return 0;
}

/* Touches the first SIZE bytes of the last mapping, which asks the kernel for no new one. */
static int step_fill(long size)
{
	int last = (mapped - 1) % MAX_KEPT;
	char *start = mappings[last].start;

	madvise(start, mappings[last].size, MADV_NOHUGEPAGE);
	for (long i = 0; i < size; i += PAGE)
		start[i] = 1;
	return 0;
}

static int step_touch(long size)
{
	return step_data(size) ?: step_fill(size);
}

static int step_swap(long size)
{
	return step_touch(size) ?: check(madvise(mappings[mapped - 1].start, size, MADV_PAGEOUT));
}

static int step_lock(long size)
{
	return step_data(size) ?: check(mlock(mappings[mapped - 1].start, size));
}

static int step_lockall(long size)
{
	return step_data(size) ?: check(mlockall(MCL_CURRENT));
}

/* Locks a page of the latest mapping and unlocks it. Fails with ERANGE if RLIMIT_MEMLOCK is not of that size.
 */
static int step_relock(long size)
{
	struct rlimit limit;
	void *start = mappings[mapped - 1].start;

	return check(mlock(start, PAGE) || munlock(start, PAGE) || getrlimit(RLIMIT_MEMLOCK, &limit))
	           ?: (limit.rlim_cur == size ? 0 : ERANGE);
}

static int step_ring(long entries)
{
	return check(syscall(SYS_io_uring_setup, entries, (char[120]){}));
}

static int step_stack(long size)
{
	static long depth;

	if (sigsetjmp(fault, 1))
		return EFAULT;
	*(volatile char *)alloca(depth + size) = 1;
	depth += size;
	return 0;
}

static int step_fork(long size)
{
	pid_t child = fork();

	if (child)
		return child < 0 ? errno : (children[forked++] = child, 0);
	prctl(PR_SET_PDEATHSIG, SIGKILL);
	for (;;)
		pause();
}

/* A child takes the later steps, and is never reaped. */
static int step_heir(long size)
{
	pid_t child = fork();

	while (child > 0)
		pause();
	return check(child) ?: check(prctl(PR_SET_PDEATHSIG, SIGKILL));
}

static void *idle(void *forever)
{
	while (forever)
		pause();
	return NULL;
}

static int start_thread(pthread_t *thread, void *(*run)(void *), void *argument)
{
	pthread_attr_t small;

	pthread_attr_init(&small);
	pthread_attr_setstacksize(&small, 64 << 10);
	return pthread_create(thread, &small, run, argument);
}

static int step_thread(long size)
{
	pthread_t thread;
	return start_thread(&thread, idle, &thread);
}

static int step_open(long size)
{
	return check(open("/dev/null", O_RDONLY));
}

static int step_socket(long size)
{
	return check(socket(AF_UNIX, SOCK_DGRAM, 0));
}

static int step_pipe(long size)
{
	return check(pipe((int[2]){}));
}

static int step_dup(long size)
{
	return check(dup(0));
}

static int step_dupfd(long size)
{
	return check(fcntl(0, F_DUPFD, 0));
}

static int step_pty(long size)
{
	return check(open("/dev/ptmx", O_RDWR | O_NOCTTY));
}

static int step_queue(long size)
{
	return check(queue = msgget(IPC_PRIVATE, 0600));
}

static struct {
	long type;
	char text[PAGE];
} message = {.type = 1};

static int step_send(long size)
{
	return (queue < 0 ? step_queue(0) : 0) ?: check(msgsnd(queue, &message, size, IPC_NOWAIT));
}

static int step_receive(long size)
{
	return check(msgrcv(queue, &message, PAGE, 0, IPC_NOWAIT));
}

static int step_semaphores(long size)
{
	return check(semaphores = semget(IPC_PRIVATE, size, 0600));
}

/* Each call has SIZE more operations than the last. */
static int step_semop(long size)
{
	static struct sembuf waits[64];
	static int count;

	return (semaphores < 0 ? step_semaphores(1) : 0) ?: check(semop(semaphores, waits, count += size));
}

static int step_segment(long size)
{
	return check(shmget(IPC_PRIVATE, size, 0600));
}

static int step_attach(long size)
{
	return check((long)shmat(shmget(IPC_PRIVATE, size, 0600), NULL, 0));
}

static int reap(pid_t child)
{
	return child < 0 ? errno : check(waitpid(child, NULL, 0));
}

/* A child dumps core in the working directory. */
static int step_dump(long size)
{
	pid_t child = fork();

	if (child)
		return reap(child);
	prctl(PR_SET_DUMPABLE, 1);
	step_touch(size);
	raise(SIGABRT);
	_exit(1);
}

static int outcome_of(pid_t child)
{
	int status;

	if (child < 0)
		return errno;
	return check(waitpid(child, &status, 0)) ?: WIFSIGNALED(status) ? EINTR : WEXITSTATUS(status);
}

/* A child touches SIZE bytes. EINTR means that it was killed. */
static int step_hog(long size)
{
	pid_t child = fork();

	if (!child)
		_exit(step_touch(size));
	return outcome_of(child);
}

/* A child writes to every page that it has inherited, and waits. EINTR means that it was killed. */
static int step_copy(long size)
{
	pid_t child = fork();

	if (child)
		return outcome_of(child);
	for (int i = 0; i < mapped; i++)
		for (long at = 0; at < mappings[i].size; at += PAGE)
			((char *)mappings[i].start)[at] = 2;
	_exit(sleep(30));
}

static int step_share(long size)
{
	char *start = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);

	for (long i = 0; start != MAP_FAILED && i < size; i += PAGE)
		start[i] = 1;
	return check((long)start);
}

/* The signal ends it by a handler, as it does an interpreter. */
static int step_catch(long number)
{
	return check((long)signal(number, _exit));
}

static pid_t lender;

static int grow_as_orphan(void *size)
{
	while (getppid() == lender)
		usleep(1000);
	return step_touch((long)size) ?: pause();
}

/* A grandchild that shared its parent's memory touches SIZE bytes once that has exited. */
static int step_orphan(long size)
{
	static char stack[64 << 10] __attribute__((aligned(16)));
	pid_t child = fork();

	if (child)
		return reap(child);
	lender = getpid();
	_exit(clone(grow_as_orphan, stack + sizeof(stack), CLONE_VM | SIGCHLD, (void *)size) < 0);
}

static long peak_of_children(void)
{
	struct rusage usage;

	getrusage(RUSAGE_CHILDREN, &usage);
	return usage.ru_maxrss * 1024;
}

static long cpu_microseconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
	return now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

static int step_spin(long microseconds)
{
	for (long end = cpu_microseconds() + microseconds; cpu_microseconds() < end;)
		for (volatile int i = 0; i < 1000; i++)
			;
	return 0;
}

static char block[1 << 20] __attribute__((aligned(PAGE)));

static int step_read(long size)
{
	static int file;
	static long offset;

	if (!file)
		file = open(path, O_RDONLY | O_DIRECT);
	offset = (offset + size) % (FILE_BYTES - size) / PAGE * PAGE;
	return check(pread(file, block, size, offset));
}

/* Buffered, and always to new pages: one that is dirty already is not counted again. */
static int step_write(long size)
{
	static int file;

	if (!file)
		file = open(".", O_WRONLY | O_TMPFILE, 0600);
	if (lseek(file, 0, SEEK_CUR) >= FILE_BYTES && (ftruncate(file, 0) || lseek(file, 0, SEEK_SET)))
		return errno;
	return check(write(file, block, size));
}

static int step_memfd(long size)
{
	static int file;

	if (!file)
		file = memfd_create("filled", 0);
	return check(write(file, block, size));
}

static int step_append(long size)
{
	return check(write(open(".", O_WRONLY | O_TMPFILE, 0600), block, size));
}

static void *spin_briefly(void *unused)
{
	step_spin(1000);
	return NULL;
}

/* A child that lives for about 2 ms, half of it in a second thread, and writes SIZE bytes. */
static int step_brief(long size)
{
	pid_t child = fork();
	pthread_t thread;

	if (child)
		return reap(child);
	if (!start_thread(&thread, spin_briefly, NULL))
		pthread_join(thread, NULL);
	spin_briefly(NULL);
	_exit(size && step_write(size));
}

static int step_setuid(long uid)
{
	return check(setgroups(0, NULL)) ?: check(setgid(uid)) ?: check(setuid(uid));
}

/* Children that start a thread, leave it running, take another uid, or just exit. */
static int step_churn(long uid)
{
	static int turn;
	pid_t child = fork();
	pthread_t thread;

	turn++;
	if (child)
		return child < 0 ? 0 : reap(child);
	if (turn % 8 == 0 && !start_thread(&thread, idle, NULL))
		pthread_join(thread, NULL);
	if (turn % 8 == 1)
		step_thread(0);
	if (turn % 2)
		step_setuid(uid);
	if (turn % 8 == 2 && !start_thread(&thread, idle, NULL))
		pthread_exit(NULL);
	_exit(0);
}

/* Every process forks until it is refused, SIZE times. None ever exits, so the peak is the count. */
static int step_bomb(long refusals)
{
	pid_t first = getpid();

	for (long left = refusals; left;) {
		pid_t child = fork();

		if (child < 0)
			left--;
		if (!child) {
			prctl(PR_SET_PDEATHSIG, SIGKILL);
			left = refusals;
		}
	}
	shared->settled++;
	while (getpid() != first)
		pause();
	return 0;
}

static long pace;

/* Later steps are each followed by a sleep. */
static int step_pace(long microseconds)
{
	pace = microseconds;
	return 0;
}

static int step_unshare(long size)
{
	return check(unshare(CLONE_NEWIPC));
}

static int step_userns(long size)
{
	return check(unshare(CLONE_NEWUSER));
}

static int step_setresuid(long uid)
{
	return check(setresuid(uid, uid, uid));
}

static int step_release(long size)
{
	while (mapped--)
		munmap(mappings[mapped].start, mappings[mapped].size);
	mapped = 0;
	for (; forked; forked--) {
		kill(children[forked - 1], SIGKILL);
		reap(children[forked - 1]);
	}
	return check(syscall(SYS_close_range, 3, ~0U, 0));
}

static int step_cpu(long cpu)
{
	cpu_set_t one;

	CPU_ZERO(&one);
	CPU_SET(cpu, &one);
	return check(sched_setaffinity(0, sizeof(one), &one));
}

/* Gives back the first SIZE bytes of the last mapping. */
static int step_shed(long size)
{
	return check(madvise(mappings[mapped - 1].start, size, MADV_DONTNEED));
}

/* A child waits for a message, and is handed one. */
static int step_handover(long size)
{
	pid_t child = fork();

	if (!child)
		_exit(check(msgrcv(queue, &message, PAGE, 0, 0)));
	usleep(100000);
	return step_send(size) ?: reap(child);
}

static long crowd;

/* The next step that goes on for good is taken by SIZE processes, which begin together at the next line. */
static int step_crowd(long size)
{
	crowd = size;
	return 0;
}

static void gather(void)
{
	int gate[2];
	char line[8];

	if (pipe(gate))
		_exit(1);
	while (--crowd > 0 && fork())
		;
	if (!crowd && !fgets(line, sizeof(line), stdin))
		_exit(1);
	close(gate[1]);
	if (read(gate[0], gate, 1))
		_exit(1);
}

static long persistence;

/* Later steps go on after a failure, for that long, as a retrying shell does. */
static int step_persist(long milliseconds)
{
	persistence = milliseconds;
	return 0;
}

static long milliseconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

#define STEP(name) {#name, step_##name}

static const struct {
	const char *name;
	int (*take)(long size);
} steps[] = {
    STEP(reserve),    STEP(data),   STEP(brk),      STEP(touch),     STEP(swap),    STEP(lock),
    STEP(stack),      STEP(fork),   STEP(thread),   STEP(open),      STEP(socket),  STEP(pipe),
    STEP(dup),        STEP(dupfd),  STEP(pty),      STEP(queue),     STEP(send),    STEP(receive),
    STEP(semaphores), STEP(semop),  STEP(segment),  STEP(dump),      STEP(spin),    STEP(read),
    STEP(write),      STEP(brief),  STEP(setuid),   STEP(churn),     STEP(bomb),    STEP(unshare),
    STEP(release),    STEP(hog),    STEP(protect),  STEP(remap),     STEP(attach),  STEP(pace),
    STEP(cpu),        STEP(shed),   STEP(handover), STEP(persist),   STEP(lockall), STEP(ring),
    STEP(relock),     STEP(orphan), STEP(userns),   STEP(setresuid), STEP(copy),    STEP(share),
    STEP(catch),      STEP(memfd),  STEP(append),   STEP(crowd),     STEP(fixed),   STEP(stretch),
    STEP(fill),       STEP(heir),
};

static void count_signal(int number)
{
	shared->signals++;
}

static void survive_fault(int number)
{
	siglongjmp(fault, 1);
}

static void answer(long done, int error)
{
	char line[64];

	if (write(1, line, snprintf(line, sizeof(line), "%ld %d\n", done, error)) < 0)
		_exit(1);
}

static void obey(const char *name, long count, long size)
{
	long done = 0;
	int error = 0;

	if (!strcmp(name, "signals"))
		return answer(shared->signals, 0);
	if (!strcmp(name, "peak"))
		return answer(peak_of_children(), 0);
	if (!strcmp(name, "settled"))
		return answer(shared->settled, 0);
	for (unsigned i = 0; i < sizeof(steps) / sizeof(*steps); i++) {
		if (strcmp(name, steps[i].name))
			continue;
		if (count < 0 && crowd)
			gather();
		for (long end = persistence ? milliseconds() + persistence : 0; done != count;) {
			if (!(error = steps[i].take(size)))
				done++;
			else if (!end || milliseconds() > end)
				break;
			if (pace)
				usleep(pace);
		}
		return answer(done, error);
	}
	answer(0, ENOSYS);
}

int main(int argc, char **argv)
{
	static char other_stack[64 << 10];
	char line[128], name[32];
	long count, size;

	if (argc > 3 && !(freopen(argv[2], "r", stdin) && freopen(argv[3], "w", stdout)))
		return 1;
	path = argv[1];
	shared = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
	sigaltstack(&(stack_t){.ss_sp = other_stack, .ss_size = sizeof(other_stack)}, NULL);
	sigaction(SIGSEGV, &(struct sigaction){.sa_handler = survive_fault, .sa_flags = SA_ONSTACK}, NULL);
	sigaction(SIGUSR1, &(struct sigaction){.sa_handler = count_signal, .sa_flags = SA_RESTART}, NULL);
	while (fgets(line, sizeof(line), stdin) && sscanf(line, "%31s %ld %ld", name, &count, &size) == 3)
		obey(name, count, size);
	return 0;
}
