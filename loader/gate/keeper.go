package gate

import (
	"encoding/json"
	"fmt"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"corral/internal/proc"
)

// keeperName is the keeper's argv[0] and comm. It leaves out "corral", so that `pkill -STOP corral`
// spares the process that ends the waits.
const keeperName = "exec-gate"

const (
	eventsAtOnce = 64
	// spareFiles keeps the descriptors from running out, at which the kernel would fail the exec.
	spareFiles = 4 * eventsAtOnce
	maxExempt  = 65536
)

// The keeper is the daemon's own program, run again.
func init() {
	if len(os.Args) != 1 || os.Args[0] != keeperName {
		return
	}
	signal.Ignore(syscall.SIGHUP, syscall.SIGINT, syscall.SIGTERM)
	_ = os.WriteFile("/proc/self/comm", []byte(keeperName), 0)
	_ = os.WriteFile("/proc/self/oom_score_adj", []byte("-1000"), 0)
	runKeeper()
	os.Exit(0)
}

type keeper struct {
	group  int
	daemon int
	marks  *marks
	// mostWaiting is how many descriptors can be held.
	mostWaiting int
	untold      proc.Nudge

	mu      sync.Mutex
	setup   Setup
	waiting map[uint64]*waiter
	lastID  uint64
	exempt  map[[2]uint32]bool
	// outbox grows while the daemon is stopped.
	outbox []news
}

type waiter struct {
	Exec
	file  int32
	timer *time.Timer
}

// runKeeper serves until the daemon's end of the pipe closes, which comes however the daemon dies.
func runKeeper() {
	var files unix.Rlimit
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &files)
	k := &keeper{daemon: os.Getppid(), mostWaiting: int(min(files.Cur, 1<<20)) - spareFiles, untold: proc.NewNudge(), waiting: map[uint64]*waiter{}}
	var err error
	k.group, err = unix.FanotifyInit(unix.FAN_CLASS_CONTENT|unix.FAN_CLOEXEC|unix.FAN_REPORT_TID|unix.FAN_UNLIMITED_QUEUE|unix.FAN_UNLIMITED_MARKS,
		unix.O_RDONLY|unix.O_LARGEFILE|unix.O_CLOEXEC)
	if err != nil {
		err = fmt.Errorf("this kernel gives no fanotify permission events: %w", err)
	} else if k.marks, err = newMarks(k.group, func(cause string) { k.tell(news{Unguarded: &cause}) }); err == nil {
		go k.readEvents()
	}
	go k.write()
	for orders := json.NewDecoder(os.Stdin); ; {
		var message order
		switch {
		case orders.Decode(&message) != nil:
			return
		case message.Setup == nil:
			k.release(message.Release, message.ExemptIn)
		case err != nil:
			k.tell(news{Unguarded: new(err.Error()), Answers: true})
		default:
			k.mu.Lock()
			k.setup, k.exempt = *message.Setup, map[[2]uint32]bool{}
			k.mu.Unlock()
			// Marking a file can wait for its filesystem, which no release may.
			go func() { k.tell(news{Unguarded: new(k.marks.guard(message.Setup.Programs)), Answers: true}) }()
		}
	}
}

func (k *keeper) tell(message news) {
	k.mu.Lock()
	k.outbox = append(k.outbox, message)
	k.mu.Unlock()
	k.untold.Send()
}

func (k *keeper) write() {
	out := json.NewEncoder(os.Stdout)
	for range k.untold {
		k.mu.Lock()
		messages := k.outbox
		k.outbox = nil
		k.mu.Unlock()
		for _, message := range messages {
			_ = out.Encode(message)
		}
	}
}

func (k *keeper) readEvents() {
	var events [eventsAtOnce]unix.FanotifyEventMetadata
	for {
		size, _ := unix.Read(k.group, unsafe.Slice((*byte)(unsafe.Pointer(&events)), unsafe.Sizeof(events)))
		for _, event := range events[:max(size, 0)/int(unsafe.Sizeof(events[0]))] {
			if event.Fd >= 0 {
				k.arrive(event.Fd, int(event.Pid))
			}
		}
	}
}

// arrive starts the clock, and leaves all that could block to another goroutine.
func (k *keeper) arrive(file int32, thread int) {
	k.mu.Lock()
	k.lastID++
	setup, id := k.setup, k.lastID
	w := &waiter{Exec: Exec{ID: id, PID: thread, TID: thread, Deadline: time.Now().Add(setup.Timeout)}, file: file}
	k.waiting[id], w.timer = w, time.AfterFunc(setup.Timeout, func() { k.expire(id) })
	exec, crowded := w.Exec, 2*len(k.waiting) > k.mostWaiting
	k.mu.Unlock()
	if crowded {
		k.expire(id)
		return
	}
	// The event's own descriptor is closed at the timeout.
	copied, err := unix.FcntlInt(uintptr(file), unix.F_DUPFD_CLOEXEC, 0)
	go func() {
		if err != nil || !k.mayHaveToWait(&exec, copied, setup) {
			k.release(id, 0)
			return
		}
		k.mu.Lock()
		w.Exec = exec
		k.mu.Unlock()
		k.tell(news{Waiting: &exec})
	}()
}

func (k *keeper) mayHaveToWait(exec *Exec, file int, setup Setup) bool {
	defer unix.Close(file)
	programs := k.marks.programsOf(file)
	parent, err := predictExec(exec, file)
	if len(programs) == 0 || err != nil || exec.PID == 1 || exec.PID == k.daemon || parent == k.daemon || !isUnder(exec.TID, setup.OnlyUnder) {
		return false
	}
	k.mu.Lock()
	exempt := k.exempt[[2]uint32{exec.UID, exec.GID}]
	k.mu.Unlock()
	exec.Path = programs[0].Path
	for _, program := range programs {
		if !exempt && program.FirstUID <= exec.UID && exec.UID <= program.LastUID {
			exec.Path = program.Path
			return true
		}
	}
	return setup.AsksInContainers && isInUserNamespace(exec.TID)
}

func (k *keeper) expire(id uint64) {
	k.mu.Lock()
	w := k.waiting[id]
	killed := w != nil && hasEnded(w.TID)
	k.mu.Unlock()
	if exec, waited := k.release(id, 0); waited && !killed {
		k.tell(news{Expired: &exec})
	}
}

func (k *keeper) release(id uint64, exemptIn uint32) (exec Exec, waited bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	w := k.waiting[id]
	if w == nil {
		return Exec{}, false
	}
	delete(k.waiting, id)
	w.timer.Stop()
	if exemptIn != 0 && exemptIn == k.setup.Generation && len(k.exempt) < maxExempt {
		k.exempt[[2]uint32{w.UID, w.GID}] = true
	}
	response := unix.FanotifyResponse{Fd: w.file, Response: unix.FAN_ALLOW}
	_, _ = unix.Write(k.group, unsafe.Slice((*byte)(unsafe.Pointer(&response)), unsafe.Sizeof(response)))
	_ = unix.Close(int(w.file))
	return w.Exec, true
}
