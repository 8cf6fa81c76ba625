//go:build cgo

/* SPDX-License-Identifier: MIT */
/* The Go runtime takes longer to start than the rest of `cgexec -g GROUP command`. So the daemon is asked
 * before it starts: see ExecRoute of cmd/internal/api. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "startup.h"

#define PATIENCE_SECONDS 2

static bool ask(char *text, size_t size)
{
	struct sockaddr_un address = {.sun_family = AF_UNIX};
	struct timeval patience = {.tv_sec = PATIENCE_SECONDS};
	const char *state = secure_getenv("CORRAL_STATE_DIR");
	int daemon = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	ssize_t length = strlen(text);

	bool asked = snprintf(address.sun_path, sizeof(address.sun_path), "%s/control.sock",
	                      state && *state ? state : "/run/corral") < (int)sizeof(address.sun_path) &&
	             !setsockopt(daemon, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience)) &&
	             !setsockopt(daemon, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience)) &&
	             !connect(daemon, (struct sockaddr *)&address, sizeof(address)) &&
	             send(daemon, text, length, MSG_NOSIGNAL) == length;

	length = asked ? read(daemon, text, size - 1) : 0;
	close(daemon);
	if (length <= 0 || text[length - 1] != '\n')
		return false;
	text[length] = 0;
	return true;
}

/* Each file is between two quotes. */
static bool enter_each(char *list)
{
	for (char *file; strsep(&list, "\"") && (file = strsep(&list, "\""));) {
		int fd = open(file, O_WRONLY | O_CLOEXEC);
		bool entered = write(fd, "0", 1) == 1;

		close(fd);
		if (!entered)
			return false;
	}
	return true;
}

void try_shortcut(char **arguments)
{
	static const char success[] = "{\"body\":";
	char text[4096] = "{\"route\":\"exec\",\"body\":[", *end = text + strlen(text);

	for (; *arguments && !strcmp(*arguments, "-g") && arguments[1]; arguments += 2) {
		if (strpbrk(arguments[1], "\"\\\n") ||
		    strlen(arguments[1]) + sizeof("\"\",\n") >= text + sizeof(text) - end - 1)
			return;
		end += sprintf(end, "\"%s\",", arguments[1]);
	}
	if (end[-1] != ',' || !*arguments || **arguments == '-')
		return;
	strcpy(end - 1, "]}\n");
	if (ask(text, sizeof(text)) && !strncmp(text, success, strlen(success)) &&
	    enter_each(text + strlen(success)))
		execvp(*arguments, arguments);
}
