package hierarchy

import (
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
)

// A device program's name is this and a checksum of its policy. It is attached without a link,
// so it lasts as long as the cgroup, beside the programs of systemd and container runtimes.
const deviceProgramPrefix = "corral_"

func deviceProgramName(policy cgconfig.DevicePolicy) string {
	return fmt.Sprintf("%s%08x", deviceProgramPrefix, crc32.ChecksumIEEE(fmt.Append(nil, policy)))
}

func setDeviceProgram(tx *transaction, n *node) error {
	if !tx.made[n.place()] {
		inPlace, err := hasDeviceProgram(n.mount, n.cgroup, n.devices)
		if tx.dry && errors.Is(err, unix.EPERM) {
			tx.diagnostics.Notef(n.devicesPosition(), "only root can see whether the device rules are in force")
			return nil
		}
		if inPlace || err != nil {
			return err
		}
	}
	was := n.record.Devices
	return tx.doIn(n, "set the device rules of "+n.mount.Path(n.cgroup),
		func() error { return replaceDeviceProgram(n.mount, n.cgroup, n.devices) },
		func() error { return replaceDeviceProgram(n.mount, n.cgroup, was) })
}

func hasDeviceProgram(m *cgroupfs.Mount, cgroup string, policy cgconfig.DevicePolicy) (bool, error) {
	var found, want []string
	if !policy.IsOpen() {
		want = []string{deviceProgramName(policy)}
	}
	err := eachDeviceProgram(m, cgroup, func(_ int, name string, _ *ebpf.Program) error {
		found = append(found, name)
		return nil
	})
	return slices.Equal(found, want), err
}

// replaceDeviceProgram attaches before it detaches, so that no denied device is open meanwhile.
func replaceDeviceProgram(m *cgroupfs.Mount, cgroup string, policy cgconfig.DevicePolicy) error {
	keep := ""
	if !policy.IsOpen() {
		keep = deviceProgramName(policy)
		if err := attachDeviceProgram(m, cgroup, policy); err != nil {
			return err
		}
	}
	return eachDeviceProgram(m, cgroup, func(dir int, name string, program *ebpf.Program) error {
		if name == keep {
			keep = ""
			return nil
		}
		return link.RawDetachProgram(link.RawDetachProgramOptions{Target: dir, Program: program, Attach: ebpf.AttachCGroupDevice})
	})
}

func attachDeviceProgram(m *cgroupfs.Mount, cgroup string, policy cgconfig.DevicePolicy) error {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Name: deviceProgramName(policy), Type: ebpf.CGroupDevice, License: "Dual MIT/GPL", Instructions: deviceInstructions(policy),
	})
	if err != nil {
		return err
	}
	defer program.Close()
	dir, err := cgroupfs.Open(m.Path(cgroup), unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer unix.Close(dir)
	return link.RawAttachProgram(link.RawAttachProgramOptions{
		Target: dir, Program: program, Attach: ebpf.AttachCGroupDevice, Flags: unix.BPF_F_ALLOW_MULTI,
	})
}

// eachDeviceProgram visits Corral's programs on the cgroup.
func eachDeviceProgram(m *cgroupfs.Mount, cgroup string, visit func(dir int, name string, program *ebpf.Program) error) error {
	dir, err := cgroupfs.Open(m.Path(cgroup), unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer unix.Close(dir)
	attached, err := link.QueryPrograms(link.QueryOptions{Target: dir, Attach: ebpf.AttachCGroupDevice})
	// The library takes a refusal of its probe for an old kernel.
	if errors.Is(err, ebpf.ErrNotSupported) {
		return errors.New("cannot list device programs: this kernel needs CAP_NET_ADMIN for that, and CONFIG_CGROUP_BPF")
	}
	if err != nil {
		return err
	}
	for _, entry := range attached.Programs {
		program, err := ebpf.NewProgramFromID(entry.ID)
		if err != nil {
			return err
		}
		info, err := program.Info()
		if err == nil && strings.HasPrefix(info.Name, deviceProgramPrefix) {
			err = visit(dir, info.Name, program)
		}
		if err := errors.Join(err, program.Close()); err != nil {
			return err
		}
	}
	return nil
}

// deviceInstructions decides as the v1 controller does: an exception to deny must grant all of
// the access, while an exception to allow refuses any part of it.
func deviceInstructions(policy cgconfig.DevicePolicy) asm.Instructions {
	const kind, access, major, minor, scratch = asm.R2, asm.R3, asm.R4, asm.R5, asm.R1
	// The context is struct bpf_cgroup_dev_ctx.
	program := asm.Instructions{
		asm.LoadMem(kind, asm.R1, 0, asm.Word),
		asm.Mov.Reg(access, kind),
		asm.And.Imm(kind, 0xffff),
		asm.RSh.Imm(access, 16),
		asm.LoadMem(major, asm.R1, 4, asm.Word),
		asm.LoadMem(minor, asm.R1, 8, asm.Word),
	}
	byDefault := int32(1)
	if policy.DenyByDefault {
		byDefault = 0
	}
	for i, device := range policy.Exceptions {
		next := fmt.Sprint(i + 1)
		wantKind := int32(unix.BPF_DEVCG_DEV_CHAR)
		if device.Type == 'b' {
			wantKind = unix.BPF_DEVCG_DEV_BLOCK
		}
		program = append(program, asm.JNE.Imm(kind, wantKind, next).WithSymbol(fmt.Sprint(i)))
		if device.Major != cgconfig.AnyDevice {
			program = append(program, asm.JNE.Imm(major, device.Major, next))
		}
		if device.Minor != cgconfig.AnyDevice {
			program = append(program, asm.JNE.Imm(minor, device.Minor, next))
		}
		program = append(program, asm.Mov.Reg(scratch, access))
		if policy.DenyByDefault {
			program = append(program, asm.And.Imm(scratch, ^int32(device.Access)), asm.JNE.Imm(scratch, 0, next))
		} else {
			program = append(program, asm.And.Imm(scratch, int32(device.Access)), asm.JEq.Imm(scratch, 0, next))
		}
		program = append(program, asm.Mov.Imm(asm.R0, 1-byDefault), asm.Return())
	}
	return append(program, asm.Mov.Imm(asm.R0, byDefault).WithSymbol(fmt.Sprint(len(policy.Exceptions))), asm.Return())
}
