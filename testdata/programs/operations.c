/* operations [NAME]: prints the nanoseconds of a process's start, an open, an mmap and 64 page faults, after
 * NAME. On a counted machine those are instructions. With no name it does nothing, and is the process that
 * starts. */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum {
	PAGE = 4096,
	BATCHES = 9
};

static void start_process(void)
{
	pid_t child = fork();
	int status;

	if (!child)
		_exit(execl("/proc/self/exe", "operations", NULL));
	if (child < 0 || wait(&status) < 0 || status)
		exit(1);
}

static void open_file(void)
{
	if (close(open("/dev/null", O_RDONLY)))
		exit(1);
}

static void map_and_touch(long pages, long touched)
{
	volatile char *start =
	    mmap(NULL, pages * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	if (start == MAP_FAILED)
		exit(1);
	while (touched--)
		start[touched * PAGE] = 1;
	munmap((void *)start, pages * PAGE);
}

static void map_page(void)
{
	map_and_touch(1, 0);
}

static void fault_pages(void)
{
	map_and_touch(64, 64);
}

static long long nanoseconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000000000LL + now.tv_nsec;
}

static int compare(const void *a, const void *b)
{
	return *(const int *)a - *(const int *)b;
}

/* The median leaves out what else the machine does now and then. */
static int cost_of(void (*operation)(void), int count)
{
	int costs[BATCHES];

	for (int *cost = costs; cost < costs + BATCHES; cost++) {
		long long began = nanoseconds();

		for (int done = 0; done < count; done++)
			operation();
		*cost = (nanoseconds() - began) / count;
	}
	qsort(costs, BATCHES, sizeof(*costs), compare);
	return costs[BATCHES / 2];
}

int main(int argc, char **argv)
{
	if (argc < 2)
		return 0;
	printf("cost %s %d", argv[1], cost_of(start_process, 40));
	printf(" %d", cost_of(open_file, 1000));
	printf(" %d", cost_of(map_page, 2000));
	return printf(" %d\n", cost_of(fault_pages, 20)) < 0;
}
