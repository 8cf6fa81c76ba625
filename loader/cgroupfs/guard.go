package cgroupfs

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"sync"
	"syscall"
	"time"
)

// guardName is the guard's argv[0] and comm. It leaves out "corral", so that `pkill -9 corral`
// spares the one process that can undo the damage.
const guardName = "pause-guard"

const guardRestartDelay = 100 * time.Millisecond

// The guard is the daemon's own program, run again. It waits for the end of a pipe that only the
// daemon writes to, which comes however the daemon dies, and then thaws everything.
func init() {
	if len(os.Args) != 3 || os.Args[0] != guardName {
		return
	}
	signal.Ignore(syscall.SIGHUP, syscall.SIGINT, syscall.SIGTERM, syscall.SIGPIPE)
	_ = os.WriteFile("/proc/self/comm", []byte(guardName), 0)
	_ = os.WriteFile("/proc/self/oom_score_adj", []byte("-1000"), 0)
	mounts, _ := Detect()
	for _, mount := range mounts {
		// Everything in a pod's cgroup is killed together.
		if mount.OwnPod() != "" {
			_ = mount.Move("/", os.Getpid())
		}
	}
	_ = os.Stdout.Close()
	_, _ = io.Copy(io.Discard, os.Stdin)
	if err := DissolveLeaves(os.Args[1], os.Args[2]); err != nil {
		fmt.Fprintln(os.Stderr, guardName+":", err)
		os.Exit(1)
	}
	os.Exit(0)
}

// guard keeps a guard process running.
type guard struct {
	stop, stopped chan struct{}
	users         int
}

var (
	guardsMu sync.Mutex
	guards   = map[string]*guard{}
)

// Guard has the leaves with a tag, below the cgroup under, dissolved if this process dies before release.
// Callers with one tag share a guard.
func Guard(tag, under string, failed func(error)) (release func(), err error) {
	guardsMu.Lock()
	defer guardsMu.Unlock()
	g := guards[tag]
	if g == nil {
		if g, err = startGuard(tag, under, failed); err != nil {
			return nil, err
		}
	}
	guards[tag] = g
	g.users++
	return func() {
		guardsMu.Lock()
		defer guardsMu.Unlock()
		if g.users--; g.users == 0 {
			delete(guards, tag)
			close(g.stop)
			<-g.stopped
		}
	}, nil
}

func startGuard(tag, under string, failed func(error)) (*guard, error) {
	end, exited, err := spawnGuard(tag, under)
	if err != nil {
		return nil, err
	}
	g := &guard{stop: make(chan struct{}), stopped: make(chan struct{})}
	go func() {
		defer close(g.stopped)
		for {
			select {
			case <-g.stop:
				_ = end.Close()
				<-exited
				return
			case <-exited:
			}
			for {
				select {
				case <-g.stop:
					return
				case <-time.After(guardRestartDelay):
				}
				if end, exited, err = spawnGuard(tag, under); err == nil {
					break
				}
				failed(err)
			}
		}
	}()
	return g, nil
}

// spawnGuard returns once the guard ignores the signals that would stop the daemon.
func spawnGuard(tag, under string) (end io.Closer, exited <-chan struct{}, err error) {
	command := &exec.Cmd{
		Path: "/proc/self/exe", Args: []string{guardName, tag, under}, Env: []string{"GOMAXPROCS=1"},
		Dir: "/", Stderr: os.Stderr, SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	if end, err = command.StdinPipe(); err != nil {
		return nil, nil, err
	}
	ready, err := command.StdoutPipe()
	if err == nil {
		err = command.Start()
	}
	if err != nil {
		return nil, nil, fmt.Errorf("start %s: %w", guardName, err)
	}
	_, _ = io.Copy(io.Discard, ready)
	done := make(chan struct{})
	go func() {
		_ = command.Wait()
		close(done)
	}()
	return end, done, nil
}
