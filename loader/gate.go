package loader

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"os/exec"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"corral/internal/probe"
)

// The gate holds the execs of some programs until the daemon has placed their processes.
//
// Linux keeps an exec waiting, unseen by its parent and killable, until a fanotify listener allows it.
// That wait has no timeout, so the listener is a process of its own, the keeper: it goes on counting
// while the daemon is stopped, and when it exits, with the daemon or not, everyone is let go.

const (
	restartDelay  = 100 * time.Millisecond
	setupPatience = 20 * time.Second
)

// gateSetup says which execs are held.
type gateSetup struct {
	Generation uint32
	Programs   []guardedProgram
	Timeout    time.Duration
	// OnlyUnder is a v2 cgroup outside which nobody waits.
	OnlyUnder string
}

// guardedProgram is a file, and the effective uids that may have to wait for it.
type guardedProgram struct {
	Path              string
	FirstUID, LastUID uint32
}

// heldExec is one that waits.
type heldExec struct {
	ID       uint64
	PID, TID int
	// Path is the Program's.
	Path string
	// The rest is what the process will have after the exec.
	UID, GID   uint32
	Executable string
	Mode       fs.FileMode
	Deadline   time.Time
}

// gateOrder is a message to the keeper.
type gateOrder struct {
	Setup   *gateSetup `json:",omitempty"`
	Release uint64     `json:",omitempty"`
	// ExemptIn is a generation in which those ids need not be asked about again.
	ExemptIn uint32 `json:",omitempty"`
}

// gateNews is a message from the keeper.
type gateNews struct {
	Waiting, Expired *heldExec `json:",omitempty"`
	// Unguarded says why some program cannot be held, or is "". It answers a Setup, and also comes unasked.
	Unguarded *string `json:",omitempty"`
	Answers   bool    `json:",omitempty"`
}

// gate runs the keeper while there are programs to guard.
type gate struct {
	// An exec is let go when admit returns.
	admit   func(context.Context, heldExec) (exemptIn uint32)
	expired func(heldExec)
	log     *slog.Logger
	// unguarded is nil while there is nothing to guard.
	unguarded atomic.Pointer[string]

	mu     sync.Mutex
	setup  gateSetup
	keeper *gateConnection
}

type gateConnection struct {
	input   io.Closer
	answers chan string
	exited  chan struct{}

	mu     sync.Mutex
	orders *json.Encoder
}

// guard replaces the setup. After an error the previous one holds.
func (g *gate) guard(setup gateSetup) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	err := g.apply(setup)
	if err != nil {
		_ = g.apply(g.setup)
		return fmt.Errorf("the wait option cannot be upheld: %w", err)
	}
	g.setup = setup
	return nil
}

// close lets everyone go.
func (g *gate) close() { _ = g.guard(gateSetup{}) }

func (g *gate) apply(setup gateSetup) (err error) {
	if len(setup.Programs) == 0 {
		if keeper := g.keeper; keeper != nil {
			g.keeper = nil
			_ = keeper.input.Close()
			<-keeper.exited
		}
		g.unguarded.Store(nil)
		return nil
	}
	if g.keeper == nil {
		if g.keeper, err = g.start(); err != nil {
			return err
		}
	}
	g.keeper.send(gateOrder{Setup: &setup})
	select {
	case cause := <-g.keeper.answers:
		if cause != "" {
			return errors.New(cause)
		}
		return nil
	case <-g.keeper.exited:
		g.keeper = nil
		return errors.New(keeperName + " has exited")
	case <-time.After(setupPatience):
		return errors.New(keeperName + " does not answer")
	}
}

func (c *gateConnection) send(message gateOrder) {
	c.mu.Lock()
	defer c.mu.Unlock()
	_ = c.orders.Encode(message)
}

func (g *gate) start() (*gateConnection, error) {
	command := &exec.Cmd{Path: "/proc/self/exe", Args: []string{keeperName}, Dir: "/", Stderr: os.Stderr, SysProcAttr: &syscall.SysProcAttr{Setsid: true}}
	input, inputErr := command.StdinPipe()
	output, outputErr := command.StdoutPipe()
	if err := errors.Join(inputErr, outputErr); err != nil {
		return nil, err
	}
	if err := command.Start(); err != nil {
		return nil, fmt.Errorf("start %s: %w", keeperName, err)
	}
	c := &gateConnection{input: input, orders: json.NewEncoder(input), answers: make(chan string, 1), exited: make(chan struct{})}
	go func() {
		g.listen(c, json.NewDecoder(output))
		_ = command.Wait()
		close(c.exited)
		g.replace(c)
	}()
	return c, nil
}

func (g *gate) listen(c *gateConnection, messages *json.Decoder) {
	for {
		var message gateNews
		if messages.Decode(&message) != nil {
			return
		}
		switch exec := message.Waiting; {
		case exec != nil && time.Now().Before(exec.Deadline):
			go func() {
				ctx, cancel := context.WithDeadline(context.Background(), exec.Deadline)
				defer cancel()
				// Past the deadline it is the keeper's to release, and to count.
				if exemptIn := g.admit(ctx, *exec); ctx.Err() == nil {
					c.send(gateOrder{Release: exec.ID, ExemptIn: exemptIn})
				}
			}()
		case message.Expired != nil:
			g.expired(*message.Expired)
		case message.Unguarded != nil:
			if g.unguarded.Store(message.Unguarded); message.Answers {
				c.answers <- *message.Unguarded
			} else if *message.Unguarded != "" {
				g.log.Error("a program with the wait option is not held", "error", *message.Unguarded)
			}
		}
	}
}

// replace starts another keeper, if the one that has exited was still wanted.
func (g *gate) replace(dead *gateConnection) {
	for missing := false; ; missing = true {
		time.Sleep(restartDelay)
		g.mu.Lock()
		if g.keeper != dead && (g.keeper != nil || !missing) || len(g.setup.Programs) == 0 {
			g.mu.Unlock()
			return
		}
		g.log.Warn(keeperName + " has exited, and nobody waits until it is back")
		g.keeper = nil
		g.unguarded.Store(new(keeperName + " is not running"))
		_ = g.apply(g.setup)
		g.mu.Unlock()
	}
}

// features says whether every program is held.
func (g *gate) features() []probe.Feature {
	cause := g.unguarded.Load()
	if cause == nil {
		return nil
	}
	f := probe.Feature{Name: "exec_wait", Detail: "the programs of rules with the wait option run only once they are placed"}
	if *cause != "" {
		f.Degraded, f.Detail, f.Remedy = true, "a program may run before it is placed: "+*cause, "correct that, or take the wait option off its rule"
	}
	return []probe.Feature{f}
}
