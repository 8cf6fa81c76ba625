package events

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
func (e Event) Notice() string {
	return fmt.Sprintf("!system=RCTL subsystem=rule type=%s rule=%s pid=%d ruid=%d jail=%s", e.kind(), e.Rule, e.PID, e.RUID, e.jail())
}

const (
	hooksAtOnce    = 4
	hooksPerSecond = 10
	hookBacklog    = 256
)

// Devctl runs an administrator's program for each devctl notice. Report never waits for it.
type Devctl struct {
	// The outcomes so far.
	Succeeded, Failed, Dropped atomic.Uint64

	program string
	timeout time.Duration
	log     *slog.Logger
	backlog *backlog[Event]
}

// newDevctl returns a Devctl that kills the program, with its process group, after timeout.
func newDevctl(program string, timeout time.Duration, log *slog.Logger) (*Devctl, error) {
	if !filepath.IsAbs(program) {
		return nil, fmt.Errorf("the devctl hook %q is not an absolute path", program)
	}
	if _, err := exec.LookPath(program); err != nil {
		return nil, fmt.Errorf("the devctl hook: %w", err)
	}
	if timeout <= 0 {
		return nil, fmt.Errorf("the devctl hook's timeout must be positive, not %v", timeout)
	}
	return &Devctl{program: program, timeout: timeout, log: log, backlog: newBacklog[Event](hookBacklog, 0)}, nil
}

// Report queues a run, or counts it as dropped.
func (h *Devctl) Report(event Event) {
	if !h.backlog.add(event.RUID, event) {
		h.Dropped.Add(1)
	}
}

// Run runs the queued hooks until ctx ends.
func (h *Devctl) Run(ctx context.Context) {
	limiter := rate.NewLimiter(hooksPerSecond, hooksPerSecond)
	var workers sync.WaitGroup
	for range hooksAtOnce {
		workers.Go(func() {
			for limiter.Wait(ctx) == nil {
				select {
				case event := <-h.backlog.waiting:
					h.backlog.taken(event.RUID)
					h.run(ctx, event)
				case <-ctx.Done():
				}
			}
		})
	}
	workers.Wait()
}

func (h *Devctl) run(ctx context.Context, event Event) {
	ctx, cancel := context.WithTimeout(ctx, h.timeout)
	defer cancel()
	command := exec.CommandContext(ctx, h.program)
	command.Dir = "/"
	command.Env = []string{"PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "RCTL_NOTICE=" + event.Notice()}
	for name, value := range event.fields() {
		command.Env = append(command.Env, name+"="+value)
	}
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	command.Cancel = func() error { return syscall.Kill(-command.Process.Pid, syscall.SIGKILL) }
	// Files, not pipes: a child that the hook leaves behind must not hold up the worker.
	command.Stdout, command.Stderr = os.Stderr, os.Stderr
	if err := proc.RunWithHugePages(command); err != nil {
		h.log.Warn("the devctl hook failed", "rule", event.Rule.String(), "error", cmp.Or(ctx.Err(), err))
		h.Failed.Add(1)
		return
	}
	h.Succeeded.Add(1)
}
