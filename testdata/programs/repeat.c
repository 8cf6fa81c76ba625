/* repeat COUNT: runs itself that many times, one after the other, to do nothing. */
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

int main(int argc, char **argv)
{
	for (int count = argc > 1 ? atoi(argv[1]) : 0, status; count--;) {
		if (!vfork()) {
			execlp(argv[0], argv[0], NULL);
			_exit(1);
		}
		if (wait(&status) < 0 || status)
			return 1;
	}
	return 0;
}
