// Forks until the kernel refuses, prints how many processes that made with itself, and waits to be
// killed. The children die with it.
#include <signal.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <unistd.h>

int main(void)
{
	pid_t parent = getpid(), child;
	int count = 1;

	while (count < 1000 && (child = fork()) >= 0) {
		if (child == 0) {
			prctl(PR_SET_PDEATHSIG, SIGKILL);
			if (getppid() == parent)
				pause();
			return 0;
		}
		count++;
	}
	printf("%d\n", count);
	fflush(stdout);
	pause();
}
