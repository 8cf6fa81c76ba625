/* The benchmark's workload. It is linked dynamically, like the programs that servers run. */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

/* A process counts as never placed if it is not placed in this time. */
#define PATIENCE_US 2000000
#define LIFETIME_US 300000

static long long now_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000000000LL + now.tv_nsec;
}

static pid_t must_fork(void)
{
	pid_t child = fork();

	if (child < 0)
		err(1, "fork");
	return child;
}

static pid_t spawn(char **words)
{
	pid_t child = must_fork();

	if (child)
		return child;
	execv(words[0], words);
	err(1, "exec %s", words[0]);
}

/* Starts each child once the one before has reached main, and a gap after that. */
static void launch(int count, int gap_us, char **words)
{
	signal(SIGCHLD, SIG_IGN);
	while (count--) {
		int reached[2];
		char byte;

		if (pipe(reached))
			err(1, "pipe");
		spawn(words);
		close(reached[1]);
		if (read(reached[0], &byte, 1) < 0)
			err(1, "read");
		close(reached[0]);
		if (gap_us)
			usleep(gap_us);
	}
	wait(NULL);
}

/* Prints the runs a second. */
static void repeat(int count, char **words)
{
	long long started = now_ns();

	prctl(PR_SET_CHILD_SUBREAPER, 1);
	for (int i = 0; i < count; i++)
		for (pid_t child = spawn(words); wait(NULL) != child;)
			;
	printf("%f\n", count * 1e9 / (now_ns() - started));
	while (wait(NULL) > 0)
		;
}

/* Prints the nanoseconds of each run. */
static void time_each(int count, int gap_us, char **words)
{
	while (count--) {
		long long started = now_ns();
		int status;

		if (waitpid(spawn(words), &status, 0) < 0 || status)
			errx(1, "%s failed", words[0]);
		printf("%lld\n", now_ns() - started);
		fflush(stdout);
		usleep(gap_us);
	}
}

/* Shares the runs among one launcher for each CPU. */
static void storm(int count, char **words)
{
	for (int launchers = sysconf(_SC_NPROCESSORS_ONLN); launchers > 0; launchers--) {
		int share = count / launchers;

		count -= share;
		if (!must_fork()) {
			repeat(share, words);
			exit(0);
		}
	}
	for (int status; wait(&status) > 0;)
		if (status)
			errx(1, "a launcher failed");
}

static int is_placed(void)
{
	char text[4096] = "";
	int file = open("/proc/self/cgroup", O_RDONLY);
	int placed = read(file, text, sizeof(text) - 1) > 0 && strstr(text, "/placed\n");

	close(file);
	return placed;
}

/* The orphan prints a line if it stays outside. */
static void escape(void)
{
	if (must_fork() || must_fork())
		return;
	for (int pause_us = 1000; !is_placed(); pause_us *= 4) {
		if (pause_us > PATIENCE_US) {
			puts("outside");
			return;
		}
		usleep(pause_us);
	}
}

/* Leaves `count` sleeping processes, spread over `users` uids from `first`. */
/* About every 20 s, it changes its size and runs a short command. */
static void live(void)
{
	char *memory = NULL;

	for (srandom(getpid());; sleep(10 + random() % 20)) {
		size_t size = 4096 + random() % (256 << 10);

		free(memory);
		memory = memset(malloc(size), 1, size);
		__asm__ volatile("" : : "r"(memory) : "memory");
		if (!must_fork()) {
			execl("/bin/true", "true", NULL);
			_exit(1);
		}
		wait(NULL);
	}
}

static void hold(int count, uid_t first, int users, int lives)
{
	for (int i = 0; i < count; i++) {
		if (must_fork())
			continue;
		if (setgid(first + i % users) || setuid(first + i % users))
			err(1, "setuid");
		close(1);
		if (lives)
			live();
		pause();
	}
	close(1);
	pause();
}

int main(int argc, char **argv)
{
	long long reached = now_ns();
	const char *role = argc > 1 ? argv[1] : "";

	if (!strcmp(role, "stamp")) {
		dprintf(1, "%d %lld\n", getpid(), reached);
		close_range(3, ~0U, 0);
		usleep(LIFETIME_US);
	} else if (!strcmp(role, "launch"))
		launch(atoi(argv[2]), atoi(argv[3]), argv + 4);
	else if (!strcmp(role, "time"))
		time_each(atoi(argv[2]), atoi(argv[3]), argv + 4);
	else if (!strcmp(role, "storm"))
		storm(atoi(argv[2]), argv + 3);
	else if (!strcmp(role, "escape"))
		escape();
	else if (!strcmp(role, "hold") || !strcmp(role, "live"))
		hold(atoi(argv[2]), atoi(argv[3]), atoi(argv[4]), !strcmp(role, "live"));
	else if (!strcmp(role, "spin"))
		for (;;)
			;
	return 0;
}
