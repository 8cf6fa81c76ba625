package cgroupfs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"corral/rules/cgconfig"
)

// DevicePolicy=, IPAddressDeny=, SocketBindDeny= and the like are BPF programs on a cgroup. A process that is
// moved keeps them in a leaf of its destination, which has the same programs and is named for the cgroup's id.
const sandboxPrefix = cgconfig.ReservedPrefix + "sandbox."

var cgroupAttachTypes = []ebpf.AttachType{
	ebpf.AttachCGroupInetIngress, ebpf.AttachCGroupInetEgress, ebpf.AttachCGroupInetSockCreate, ebpf.AttachCgroupInetSockRelease, ebpf.AttachCGroupSockOps,
	ebpf.AttachCGroupInet4Bind, ebpf.AttachCGroupInet6Bind, ebpf.AttachCGroupInet4PostBind, ebpf.AttachCGroupInet6PostBind,
	ebpf.AttachCGroupInet4Connect, ebpf.AttachCGroupInet6Connect, ebpf.AttachCgroupUnixConnect,
	ebpf.AttachCGroupUDP4Sendmsg, ebpf.AttachCGroupUDP6Sendmsg, ebpf.AttachCgroupUnixSendmsg,
	ebpf.AttachCGroupUDP4Recvmsg, ebpf.AttachCGroupUDP6Recvmsg, ebpf.AttachCgroupUnixRecvmsg,
	ebpf.AttachCgroupInet4GetPeername, ebpf.AttachCgroupInet6GetPeername, ebpf.AttachCgroupUnixGetpeername,
	ebpf.AttachCgroupInet4GetSockname, ebpf.AttachCgroupInet6GetSockname, ebpf.AttachCgroupUnixGetsockname,
	ebpf.AttachCGroupGetsockopt, ebpf.AttachCGroupSetsockopt, ebpf.AttachCGroupDevice, ebpf.AttachCGroupSysctl, ebpf.AttachLSMCgroup,
}

// carrying keeps two from attaching the same program.
var carrying sync.Mutex

type attachment struct {
	kind    ebpf.AttachType
	program ebpf.ProgramID
}

// programsOver returns those that run for the processes of a cgroup.
func (m *Mount) programsOver(cgroup string) (found []attachment, err error) {
	dir, err := Open(m.Path(cgroup), unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: m.Path(cgroup), Err: err}
	}
	defer unix.Close(dir)
	for _, kind := range cgroupAttachTypes {
		result, err := link.QueryPrograms(link.QueryOptions{Target: dir, Attach: kind, QueryFlags: unix.BPF_F_QUERY_EFFECTIVE})
		// This kernel does not have that type.
		if errors.Is(err, unix.EINVAL) {
			continue
		} else if err != nil {
			return nil, err
		}
		for _, program := range result.Programs {
			found = append(found, attachment{kind, program.ID})
		}
	}
	return found, nil
}

func without(all, some []attachment) []attachment {
	return slices.DeleteFunc(slices.Clone(all), func(a attachment) bool { return slices.Contains(some, a) })
}

// HasSandbox reports whether a cgroup has programs that the root has not.
func (m *Mount) HasSandbox(cgroup string) (bool, error) {
	own, err := m.programsOver(cgroup)
	if len(own) == 0 {
		return false, err
	}
	everywhere, err := m.programsOver("/")
	return len(without(own, everywhere)) > 0, err
}

// SandboxOrigin returns the id that a sandbox's leaf is named for, and 0 for any other cgroup.
func SandboxOrigin(cgroup string) uint64 {
	digits, is := strings.CutPrefix(path.Base(cgroup), sandboxPrefix)
	if id, err := strconv.ParseUint(digits, 10, 64); is && err == nil {
		return id
	}
	return 0
}

// CarrySandbox returns where in the cgroup to a process has all the programs that it has in from: a leaf named
// for origin, whose programs it brings up to date, or that cgroup itself.
func (m *Mount) CarrySandbox(from, to string, origin uint64) (string, error) {
	carrying.Lock()
	defer carrying.Unlock()
	leaf := path.Join(to, fmt.Sprint(sandboxPrefix, origin))
	wanted, err := m.programsOver(from)
	inherited, otherErr := m.programsOver(to)
	if err = errors.Join(err, otherErr); err != nil || len(without(wanted, inherited)) == 0 && !m.Exists(leaf) {
		return to, err
	}
	if err := os.Mkdir(m.Path(leaf), 0o755); err == nil {
		m.removeOrphanedSandboxes(to)
	} else if !errors.Is(err, fs.ErrExist) {
		return "", err
	}
	have, err := m.programsOver(leaf)
	if err == nil {
		err = m.changePrograms(leaf, without(wanted, have), without(without(have, wanted), inherited))
	}
	if err != nil {
		return "", fmt.Errorf("give %s the sandbox of %s: %w", leaf, from, err)
	}
	return leaf, nil
}

// changePrograms attaches first, so that no moment is without a filter. Unlike a link, this outlasts the daemon.
func (m *Mount) changePrograms(cgroup string, attach, detach []attachment) error {
	dir, err := Open(m.Path(cgroup), unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer unix.Close(dir)
	for i, a := range slices.Concat(attach, detach) {
		program, err := ebpf.NewProgramFromID(a.program)
		if err != nil {
			return err
		}
		if i < len(attach) {
			err = link.RawAttachProgram(link.RawAttachProgramOptions{Target: dir, Program: program, Attach: a.kind, Flags: unix.BPF_F_ALLOW_MULTI})
		} else {
			err = link.RawDetachProgram(link.RawDetachProgramOptions{Target: dir, Program: program, Attach: a.kind})
		}
		if err = errors.Join(err, program.Close()); err != nil {
			return err
		}
	}
	return nil
}

func (m *Mount) removeOrphanedSandboxes(cgroup string) {
	for _, child := range m.Children(cgroup) {
		if origin := SandboxOrigin(child); origin != 0 && m.IsEmpty(child) {
			if _, err := m.CgroupByID(origin); err != nil {
				_ = m.RemoveIfEmpty(child)
			}
		}
	}
}
