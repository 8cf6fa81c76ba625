package hierarchy

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
)

// setDevices brings a cgroup's device rules in line with its blueprint.
func setDevices(tx *transaction, n *node) error {
	if n.devices.IsOpen() && n.record.Devices.IsOpen() {
		return nil
	}
	set := setDeviceList
	if n.mount.Version == 2 {
		set = setDeviceProgram
	}
	if err := set(tx, n); err != nil {
		return err
	}
	n.record.Devices = n.devices
	return nil
}

// setDeviceList writes only the difference, so that a device which stays allowed is never denied.
func setDeviceList(tx *transaction, n *node) error {
	// devices.list shows the exceptions only where the default is to deny.
	was := n.record.Devices
	if list, err := n.mount.Read(n.cgroup, "devices.list"); err == nil && n.devices.DenyByDefault {
		listed := cgconfig.Devices([]cgconfig.Setting{{Key: "devices.deny", Value: "a"}, {Key: "devices.allow", Value: list}})
		if listed.DenyByDefault || was.DenyByDefault {
			was = listed
		}
	}
	undo := func() error { return writeDeviceRules(n.mount, n.cgroup, deviceRules(n.devices, was)) }
	rules := deviceRules(was, n.devices)
	if len(rules) == 0 {
		return nil
	}
	what := "set the device rules of " + n.mount.Path(n.cgroup)
	if !tx.made[n.place()] && !tx.dry {
		// Before the change, since it may fail half way.
		tx.onUndo(what, undo)
	}
	return tx.do(what, func() error { return writeDeviceRules(n.mount, n.cgroup, rules) }, nil)
}

// deviceRules returns the writes that lead from one policy to another.
func deviceRules(from, to cgconfig.DevicePolicy) []cgconfig.Setting {
	except, restore := "devices.deny", "devices.allow"
	if to.DenyByDefault {
		except, restore = restore, except
	}
	var rules []cgconfig.Setting
	if from.DenyByDefault != to.DenyByDefault {
		rules, from.Exceptions = append(rules, cgconfig.Setting{Key: restore, Value: "a"}), nil
	}
	lacking := func(file string, these, those []cgconfig.Device) {
		for _, device := range these {
			for _, other := range those {
				if other.Type == device.Type && other.Major == device.Major && other.Minor == device.Minor {
					device.Access &^= other.Access
				}
			}
			if device.Access != 0 {
				rules = append(rules, cgconfig.Setting{Key: file, Value: device.String()})
			}
		}
	}
	lacking(except, to.Exceptions, from.Exceptions)
	lacking(restore, from.Exceptions, to.Exceptions)
	return rules
}

func writeDeviceRules(m *cgroupfs.Mount, cgroup string, rules []cgconfig.Setting) error {
	for _, rule := range rules {
		switch err := m.Write(cgroup, rule.Key, rule.Value); {
		case err == nil:
		case errors.Is(err, unix.EINVAL) && rule.Value == "a":
			return fmt.Errorf("%s: %w (cgroup v1 cannot change the default of a group that has children)", rule, cgroupfs.ErrnoOf(err))
		case errors.Is(err, unix.EPERM):
			return fmt.Errorf("%s: %w (the parent group does not allow it)", rule, cgroupfs.ErrnoOf(err))
		default:
			return fmt.Errorf("%s: %w", rule, cgroupfs.ErrnoOf(err))
		}
	}
	return nil
}
