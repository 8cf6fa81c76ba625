package systemd

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	systemd "github.com/coreos/go-systemd/v22/dbus"
	"github.com/godbus/dbus/v5"
	"github.com/google/renameio/v2"
)

func (p property) busName() string {
	switch p.kind {
	case quota:
		return "CPUQuotaPerSecUSec"
	case period:
		return "CPUQuotaPeriodUSec"
	}
	return p.name
}

func (p property) unset() uint64 {
	if p.kind == protection {
		return 0
	}
	return infinity
}

// diskAmount is an element of a property by disk.
type diskAmount struct {
	File   string
	Amount uint64
}

func limitsOf(live properties) limits {
	found := limits{}
	for _, p := range knownProperties {
		if value := p.fromBus(live[p.busName()].Value()); len(value) > 0 {
			found[p] = value
		}
	}
	return found
}

func (p property) fromBus(value any) amounts {
	found := amounts{}
	switch value := value.(type) {
	case uint64:
		if value != p.unset() {
			found[""] = value
		}
	case []byte:
		for member := range uint64(8 * len(value)) {
			if value[member/8]>>(member%8)&1 != 0 {
				found[strconv.FormatUint(member, 10)] = member
			}
		}
	default:
		var disks []diskAmount
		if value != nil && dbus.Store([]any{value}, &disks) == nil {
			for _, disk := range disks {
				found[diskOf(disk.File)] = disk.Amount
			}
		}
	}
	return found
}

func (p property) toBus(value amounts) []systemd.Property {
	assign := func(value any) systemd.Property {
		return systemd.Property{Name: p.busName(), Value: dbus.MakeVariant(value)}
	}
	switch amount, set := value[""]; {
	case p.kind == numberSet:
		mask := []byte{}
		for _, member := range value {
			for uint64(len(mask)) <= member/8 {
				mask = append(mask, 0)
			}
			mask[member/8] |= 1 << (member % 8)
		}
		return []systemd.Property{assign(mask)}
	case p.isByDisk():
		disks := []diskAmount{}
		for disk, amount := range value {
			disks = append(disks, diskAmount{diskFiles + disk, amount})
		}
		// A list adds to the last, unless it is empty.
		return []systemd.Property{assign([]diskAmount{}), assign(disks)}
	case set:
		return []systemd.Property{assign(amount)}
	}
	return []systemd.Property{assign(p.unset())}
}

// setLive changes a loaded unit until the next daemon-reload; an empty value unsets. systemd stores
// such a change in the files of `systemctl set-property`, which are the administrator's, so those
// are put back as they were.
func (b *bus) setLive(ctx context.Context, unit string, changes map[property]amounts) error {
	var assignments []systemd.Property
	before := map[string][]byte{}
	for p, value := range changes {
		assignments = append(assignments, p.toBus(value)...)
		for _, dir := range []string{runtimeControl, transientUnits} {
			file := filepath.Join(dir, unit+".d", "50-"+p.name+".conf")
			before[file], _ = os.ReadFile(file)
		}
	}
	const runtime = true
	err := b.manage(ctx, "SetUnitProperties", unit, runtime, assignments).Err
	for file, text := range before {
		err = errors.Join(err, replaceFile(file, text))
	}
	return err
}

// replaceFile removes the file, and its directory if that is then empty, for an empty text.
func replaceFile(file string, text []byte) error {
	if len(text) > 0 {
		if err := os.MkdirAll(filepath.Dir(file), 0o755); err != nil {
			return err
		}
		return renameio.WriteFile(file, text, 0o644, renameio.WithTempDir(filepath.Dir(file)), renameio.IgnoreUmask())
	}
	err := os.Remove(file)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	_ = os.Remove(filepath.Dir(file))
	return err
}
