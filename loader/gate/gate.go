// Package gate holds the execs of some programs until the daemon lets them go.
//
// Linux keeps an exec waiting, unseen by its parent and killable, until a fanotify listener allows it.
// That wait has no timeout, so the listener is a process of its own, the keeper: it goes on counting
// while the daemon is stopped, and when it exits, with the daemon or not, everyone is let go.
package gate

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
)

const (
	restartDelay  = 100 * time.Millisecond
	setupPatience = 20 * time.Second
)

// Setup says which execs are held.
type Setup struct {
	Generation uint32
	Programs   []Program
	Timeout    time.Duration
	// OnlyUnder is a v2 cgroup outside which nobody waits.
	OnlyUnder string
	// AsksInContainers has anyone in a user namespace wait, since the rules of its owner hold there.
	AsksInContainers bool
}

// Program is a file, and the effective uids that may have to wait for it.
type Program struct {
	Path              string
	FirstUID, LastUID uint32
}

// Exec is one that waits.
type Exec struct {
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

// order is a message to the keeper.
type order struct {
	Setup   *Setup `json:",omitempty"`
	Release uint64 `json:",omitempty"`
	// ExemptIn is a generation in which those ids need not be asked about again.
	ExemptIn uint32 `json:",omitempty"`
}

// news is a message from the keeper.
type news struct {
	Waiting, Expired *Exec `json:",omitempty"`
	// Unguarded says why some program cannot be held, or is "". It answers a Setup, and also comes unasked.
	Unguarded *string `json:",omitempty"`
	Answers   bool    `json:",omitempty"`
}

// Gate runs the keeper while there are programs to guard.
type Gate struct {
	// An exec is let go when Admit returns.
	Admit   func(context.Context, Exec) (exemptIn uint32)
	Expired func(Exec)
	Log     *slog.Logger
	// unguarded is nil while there is nothing to guard.
	unguarded atomic.Pointer[string]

	mu     sync.Mutex
	setup  Setup
	keeper *connection
}

type connection struct {
	input   io.Closer
	answers chan string
	exited  chan struct{}

	mu     sync.Mutex
	orders *json.Encoder
}

// Guard replaces the setup. After an error the previous one holds.
func (g *Gate) Guard(setup Setup) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	err := g.apply(setup)
	if err != nil {
		_ = g.apply(g.setup)
		return err
	}
	g.setup = setup
	return nil
}

// Close lets everyone go.
func (g *Gate) Close() { _ = g.Guard(Setup{}) }

func (g *Gate) apply(setup Setup) (err error) {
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
	g.keeper.send(order{Setup: &setup})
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

func (c *connection) send(message order) {
	c.mu.Lock()
	defer c.mu.Unlock()
	_ = c.orders.Encode(message)
}

func (g *Gate) start() (*connection, error) {
	command := &exec.Cmd{Path: "/proc/self/exe", Args: []string{keeperName}, Dir: "/", Stderr: os.Stderr, SysProcAttr: &syscall.SysProcAttr{Setsid: true}}
	input, inputErr := command.StdinPipe()
	output, outputErr := command.StdoutPipe()
	if err := errors.Join(inputErr, outputErr); err != nil {
		return nil, err
	}
	if err := command.Start(); err != nil {
		return nil, fmt.Errorf("start %s: %w", keeperName, err)
	}
	c := &connection{input: input, orders: json.NewEncoder(input), answers: make(chan string, 1), exited: make(chan struct{})}
	go func() {
		g.listen(c, json.NewDecoder(output))
		_ = command.Wait()
		close(c.exited)
		g.replace(c)
	}()
	return c, nil
}

func (g *Gate) listen(c *connection, messages *json.Decoder) {
	for {
		var message news
		if messages.Decode(&message) != nil {
			return
		}
		switch exec := message.Waiting; {
		case exec != nil && time.Now().Before(exec.Deadline):
			go func() {
				ctx, cancel := context.WithDeadline(context.Background(), exec.Deadline)
				defer cancel()
				// Past the deadline it is the keeper's to release, and to count.
				if exemptIn := g.Admit(ctx, *exec); ctx.Err() == nil {
					c.send(order{Release: exec.ID, ExemptIn: exemptIn})
				}
			}()
		case message.Expired != nil:
			g.Expired(*message.Expired)
		case message.Unguarded != nil:
			if g.unguarded.Store(message.Unguarded); message.Answers {
				c.answers <- *message.Unguarded
			} else if *message.Unguarded != "" {
				g.Log.Error("a program that should wait is not held", "error", *message.Unguarded)
			}
		}
	}
}

// replace starts another keeper, if the one that has exited was still wanted.
func (g *Gate) replace(dead *connection) {
	for missing := false; ; missing = true {
		time.Sleep(restartDelay)
		g.mu.Lock()
		if g.keeper != dead && (g.keeper != nil || !missing) || len(g.setup.Programs) == 0 {
			g.mu.Unlock()
			return
		}
		g.Log.Warn(keeperName + " has exited, and nobody waits until it is back")
		g.keeper = nil
		g.unguarded.Store(new(keeperName + " is not running"))
		_ = g.apply(g.setup)
		g.mu.Unlock()
	}
}

// Unguarded returns why some program is not held, or "", and whether there is any to hold.
func (g *Gate) Unguarded() (cause string, isInUse bool) {
	if cause := g.unguarded.Load(); cause != nil {
		return *cause, true
	}
	return "", false
}
