package hook

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/rules/rctl"
)

// ptySlaveMajor is the device class of /dev/pts/N.
const ptySlaveMajor = 136

// sysvTables describes the files of /proc/sysvipc: the column of each amount, where "" counts 1.
var sysvTables = []struct {
	file, id string
	kind     account.AccountHolderKind
	columns  map[rctl.Resource]string
}{
	{"msg", "msqid", account.AccountHolderKindHOLDER_QUEUE, map[rctl.Resource]string{rctl.NMsgq: "", rctl.MsgqQueued: "qnum", rctl.MsgqSize: "cbytes"}},
	{"sem", "semid", account.AccountHolderKindHOLDER_SEMAPHORES, map[rctl.Resource]string{rctl.NSem: "nsems"}},
	{"shm", "shmid", account.AccountHolderKindHOLDER_SEGMENT, map[rctl.Resource]string{rctl.NShm: "", rctl.ShmSize: "size"}},
}

func inodeOf(path string) uint32 {
	var stat unix.Stat_t
	_ = unix.Stat(path, &stat)
	return uint32(stat.Ino)
}

// scanIPC reads every IPC namespace that has a process or a mount.
func (s *scanResult) scanIPC(c *namespaces) {
	host := firstProcess{pid: uint32(os.Getpid())}
	own := inodeOf("/proc/self/ns/ipc")
	s.readSysV(own, host, c)

	paths := map[uint32]string{}
	mounts, _ := mountinfo.GetMounts(mountinfo.FSTypeFilter("nsfs"))
	for _, mount := range mounts {
		if strings.HasPrefix(mount.Root, "ipc:") {
			paths[inodeOf(mount.Mountpoint)] = mount.Mountpoint
		}
	}
	for namespace, first := range c.ipc {
		paths[namespace] = fmt.Sprintf("/proc/%d/ns/ipc", first.pid)
	}
	if delete(paths, own); len(paths) == 0 {
		return
	}
	home, err := os.Open("/proc/thread-self/ns/ipc")
	if err != nil {
		return
	}
	defer home.Close()
	runtime.LockOSThread()
	for namespace, path := range paths {
		first, inhabited := c.ipc[namespace]
		if !inhabited {
			first = host
		}
		if enterIPC(path) == nil && inodeOf("/proc/thread-self/ns/ipc") == namespace {
			s.readSysV(namespace, first, c)
		} else {
			s.unread[namespace] = true
		}
	}
	// A thread that cannot come back stays locked, and ends with this goroutine.
	if unix.Setns(int(home.Fd()), unix.CLONE_NEWIPC) == nil {
		runtime.UnlockOSThread()
	}
}

func enterIPC(path string) error {
	namespace, err := os.Open(path)
	if err != nil {
		return err
	}
	defer namespace.Close()
	return unix.Setns(int(namespace.Fd()), unix.CLONE_NEWIPC)
}

// readSysV reads the namespace that the thread is in.
func (s *scanResult) readSysV(namespace uint32, first firstProcess, c *namespaces) {
	for _, table := range sysvTables {
		text, err := os.ReadFile("/proc/sysvipc/" + table.file)
		if err != nil {
			s.unread[namespace] = true
		}
		heading, rows, _ := strings.Cut(string(text), "\n")
		names := strings.Fields(heading)
		for line := range strings.Lines(rows) {
			row := map[string]int64{"": 1}
			for i, field := range strings.Fields(line) {
				if i < len(names) {
					row[names[i]], _ = strconv.ParseInt(field, 10, 64)
				}
			}
			found := foundObject{owner: ownerFor(uint32(row["cuid"]), first)}
			// Only a segment records which process made it.
			if creator, lives := c.ownerOf(uint32(row["cpid"])); lives && creator.Uid == found.owner.Uid {
				found.owner = creator
			}
			for resource, column := range table.columns {
				found.amounts[resource] = row[column]
			}
			s.found[objectKey{Kind: table.kind, Space: namespace, Id: uint64(row[table.id])}] = found
		}
	}
}

// scanPtys reads each devpts that is some process's /dev/pts.
func (s *scanResult) scanPtys(c *namespaces) {
	read := map[uint64]bool{}
	s.readDevpts(firstProcess{pid: uint32(os.Getpid())}, read)
	for _, first := range c.mount {
		s.readDevpts(first, read)
	}
}

func (s *scanResult) readDevpts(in firstProcess, read map[uint64]bool) {
	path := fmt.Sprintf("/proc/%d/root/dev/pts", in.pid)
	fd, err := unix.Open(path, unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return
	}
	dir := os.NewFile(uintptr(fd), path)
	defer dir.Close()
	var filesystem unix.Statfs_t
	var stat unix.Stat_t
	if unix.Fstatfs(fd, &filesystem) != nil || filesystem.Type != unix.DEVPTS_SUPER_MAGIC || unix.Fstat(fd, &stat) != nil || read[stat.Dev] {
		return
	}
	read[stat.Dev] = true
	// The kernel's own encoding of a device number.
	device := unix.Major(stat.Dev)<<20 | unix.Minor(stat.Dev)
	names, _ := dir.Readdirnames(0)
	for _, name := range names {
		if unix.Fstatat(fd, name, &stat, 0) == nil && unix.Major(stat.Rdev) == ptySlaveMajor {
			key := objectKey{Kind: account.AccountHolderKindHOLDER_PTY, Space: device, Id: uint64(unix.Minor(stat.Rdev))}
			s.found[key] = foundObject{owner: ownerFor(stat.Uid, in), amounts: Counters{rctl.PseudoTerminals: 1}}
		}
	}
}

// scanPatience bounds a scan, which a container's hanging filesystem could otherwise hold forever.
const scanPatience = 5 * time.Second

// foundObject is an object that a scan found.
type foundObject struct {
	owner   plan.Owner
	amounts Counters
}

// scanResult is the result of a scan.
type scanResult struct {
	found map[objectKey]foundObject
	// unread are the namespaces that could not be read. Nothing is known of their objects.
	unread map[uint32]bool
}

func scanWithin(patience time.Duration, c *namespaces, ipc, ptys bool) (*scanResult, error) {
	done := make(chan *scanResult, 1)
	go func() {
		s := &scanResult{found: map[objectKey]foundObject{}, unread: map[uint32]bool{}}
		if ptys {
			s.scanPtys(c)
		}
		if ipc {
			s.scanIPC(c)
		}
		done <- s
	}()
	select {
	case s := <-done:
		return s, nil
	case <-time.After(patience):
		return nil, errors.New("the scan for SysV objects and ptys timed out")
	}
}
