package action

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/time/rate"

	"corral/internal/proc"
)

// Notice is the line that FreeBSD's devd receives for a devctl rule.
func (c Crossing) Notice() string {
	return fmt.Sprintf("!system=RCTL subsystem=rule type=matched rule=%s pid=%d ruid=%d jail=%s", c.Rule, c.PID, c.RUID, c.jail())
}

const (
	hooksAtOnce    = 4
	hooksPerSecond = 10
	hookBacklog    = 256
	// So that one user's storm leaves room for the notices of others.
	hookBacklogPerUser = 32
)

// Hook runs an administrator's program for each devctl notice. Report never waits for it.
type Hook struct {
	// The outcomes so far.
	Succeeded, Failed, Dropped atomic.Uint64

	program string
	timeout time.Duration
	log     *slog.Logger
	queue   chan Crossing

	mu      sync.Mutex
	waiting map[uint32]int // by real uid
}

// NewHook returns a Hook that kills the program, with its process group, after timeout.
func NewHook(program string, timeout time.Duration, log *slog.Logger) (*Hook, error) {
	if !filepath.IsAbs(program) {
		return nil, fmt.Errorf("the devctl hook %q is not an absolute path", program)
	}
	if _, err := exec.LookPath(program); err != nil {
		return nil, fmt.Errorf("the devctl hook: %w", err)
	}
	if timeout <= 0 {
		return nil, fmt.Errorf("the devctl hook's timeout must be positive, not %v", timeout)
	}
	return &Hook{program: program, timeout: timeout, log: log, queue: make(chan Crossing, hookBacklog), waiting: map[uint32]int{}}, nil
}

// Report queues a run, or counts it as dropped.
func (h *Hook) Report(crossing Crossing) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.queue) == hookBacklog || h.waiting[crossing.RUID] == hookBacklogPerUser {
		h.Dropped.Add(1)
		return
	}
	h.waiting[crossing.RUID]++
	h.queue <- crossing
}

// Run runs the queued hooks until ctx ends.
func (h *Hook) Run(ctx context.Context) {
	limiter := rate.NewLimiter(hooksPerSecond, hooksPerSecond)
	var workers sync.WaitGroup
	for range hooksAtOnce {
		workers.Go(func() {
			for limiter.Wait(ctx) == nil {
				select {
				case crossing := <-h.queue:
					h.dequeued(crossing.RUID)
					h.run(ctx, crossing)
				case <-ctx.Done():
				}
			}
		})
	}
	workers.Wait()
}

func (h *Hook) dequeued(ruid uint32) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.waiting[ruid]--; h.waiting[ruid] == 0 {
		delete(h.waiting, ruid)
	}
}

func (h *Hook) run(ctx context.Context, crossing Crossing) {
	ctx, cancel := context.WithTimeout(ctx, h.timeout)
	defer cancel()
	command := exec.CommandContext(ctx, h.program)
	command.Dir = "/"
	command.Env = []string{"PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "RCTL_NOTICE=" + crossing.Notice()}
	for name, value := range crossing.fields() {
		command.Env = append(command.Env, name+"="+value)
	}
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	command.Cancel = func() error { return syscall.Kill(-command.Process.Pid, syscall.SIGKILL) }
	// Files, not pipes: a child that the hook leaves behind must not hold up the worker.
	command.Stdout, command.Stderr = os.Stderr, os.Stderr
	if err := proc.RunWithHugePages(command); err != nil {
		h.log.Warn("the devctl hook failed", "rule", crossing.Rule.String(), "error", cmp.Or(ctx.Err(), err))
		h.Failed.Add(1)
		return
	}
	h.Succeeded.Add(1)
}
