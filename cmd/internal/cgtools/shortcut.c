//go:build cgo

/* SPDX-License-Identifier: MIT */
/* The Go runtime takes longer to start than all the rest of `cgexec -g GROUP command`, so the plain case is
 * done before it. Anything else, and any failure, is left to exec.go. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <mntent.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "startup.h"

#define PATIENCE_SECONDS 2
#define DEFAULT_SCOPE_FILE "/run/libcgroup/systemd"
#define V1_CONTROLLERS "blkio cpu cpuacct cpuset devices freezer hugetlb memory net_cls net_prio pids"

static bool enter(int dir, const char *file)
{
	int fd = openat(dir, file, O_WRONLY | O_CLOEXEC);
	bool entered = write(fd, "0", 1) == 1;

	close(fd);
	return entered;
}

static bool has_word(const char *list, const char *word)
{
	size_t length = strlen(word);

	for (const char *at = list; length && (at = strstr(at, word)); at++)
		if ((at == list || at[-1] == ' ') && strchr(" \n", at[length]))
			return true;
	return false;
}

static const char *text_of(int dir, const char *file)
{
	static char text[256];
	int fd = openat(dir, file, O_RDONLY | O_CLOEXEC);
	ssize_t length = read(fd, text, sizeof(text) - 1);

	close(fd);
	text[length > 0 ? length : 0] = 0;
	return text;
}

/* Only the top of a hierarchy has release_agent, on v1, and lacks cgroup.type, on v2. */
static bool has_controller(struct mntent *mount, int top, const char *controller)
{
	if (!strcmp(mount->mnt_type, "cgroup"))
		return has_word(V1_CONTROLLERS, controller) && hasmntopt(mount, controller) &&
		       !faccessat(top, "release_agent", F_OK, 0);
	return has_word(text_of(top, "cgroup.controllers"), controller) &&
	       faccessat(top, "cgroup.type", F_OK, 0);
}

static bool enter_group(const char *controller, const char *path)
{
	FILE *mounts = setmntent("/proc/self/mounts", "re");
	int group = -1;
	bool is_v1 = false;

	for (struct mntent *mount; mounts && group < 0 && (mount = getmntent(mounts));) {
		if (strncmp(mount->mnt_type, "cgroup", strlen("cgroup")))
			continue;
		int top = open(mount->mnt_dir, O_PATH | O_CLOEXEC);

		if (has_controller(mount, top, controller))
			group = openat(top, path + strspn(path, "/"), O_PATH | O_DIRECTORY | O_CLOEXEC);
		is_v1 = !strcmp(mount->mnt_type, "cgroup");
		close(top);
	}
	if (mounts)
		endmntent(mounts);
	/* On v1 a thread that moves itself waits for no grace period. On v2 a group with children may need a
	 * leaf. */
	bool entered = is_v1 ? enter(group, "tasks")
	                     : *text_of(group, "cgroup.subtree_control") < 'a' &&
	                           faccessat(group, "corral.rest", F_OK, 0) && enter(group, "cgroup.procs");

	close(group);
	return entered;
}

static bool enter_alone(char **arguments, char **end)
{
	char spec[PATH_MAX];

	if (!access(DEFAULT_SCOPE_FILE, F_OK))
		return false;
	for (; arguments < end; arguments += 2) {
		char *path = spec, *controllers;

		if (snprintf(spec, sizeof(spec), "%s", arguments[1]) >= (int)sizeof(spec) ||
		    strstr(spec, "..") || !(controllers = strsep(&path, ":")) || !path)
			return false;
		while (controllers)
			if (!enter_group(strsep(&controllers, ","), path))
				return false;
	}
	return true;
}

/* See ExecRoute of cmd/internal/api. */
static bool enter_through(int daemon, char **arguments, char **end)
{
	static const char success[] = "{\"body\":";
	char text[4096] = "{\"route\":\"exec\",\"body\":[", *list = text + strlen(success);
	ssize_t length = strlen(text);

	for (; arguments < end; arguments += 2) {
		length += snprintf(text + length, sizeof(text) - length, "\"%s\"%s", arguments[1],
		                   arguments + 2 < end ? "," : "]}\n");
		if (length >= (ssize_t)sizeof(text) || strpbrk(arguments[1], "\"\\\n"))
			return false;
	}
	if (send(daemon, text, length, MSG_NOSIGNAL) != length ||
	    (length = read(daemon, text, sizeof(text) - 1)) <= 0 || text[length - 1] != '\n' ||
	    strncmp(text, success, strlen(success)))
		return false;
	text[length] = 0;
	/* Each file is between two quotes. */
	for (char *file; strsep(&list, "\"") && (file = strsep(&list, "\""));)
		if (!enter(AT_FDCWD, file))
			return false;
	return true;
}

void try_shortcut(char **arguments)
{
	struct sockaddr_un address = {.sun_family = AF_UNIX};
	struct timeval patience = {.tv_sec = PATIENCE_SECONDS};
	const char *state = getenv("CORRAL_STATE_DIR");
	char **command = arguments;

	while (*command && !strcmp(*command, "-g") && command[1])
		command += 2;
	if (command == arguments || !*command || **command == '-' ||
	    snprintf(address.sun_path, sizeof(address.sun_path), "%s/control.sock",
	             state && *state ? state : "/run/corral") >= (int)sizeof(address.sun_path))
		return;
	int daemon = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);

	setsockopt(daemon, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience));
	setsockopt(daemon, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience));
	bool entered = connect(daemon, (struct sockaddr *)&address, sizeof(address))
	                   ? (errno == ENOENT || errno == ECONNREFUSED) && enter_alone(arguments, command)
	                   : enter_through(daemon, arguments, command);

	close(daemon);
	if (entered)
		execvp(*command, command);
}
