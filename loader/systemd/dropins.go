package systemd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"
)

// dropInName comes after the administrator's files, and so holds only what is tighter than they say.
const dropInName = "zz-corral.conf"

// dropIns gives units limits through systemd: a file for the next time that it loads the unit, and
// a live change if it has already. Calls for one unit must not overlap.
type dropIns struct {
	bus *bus
	// heading tells this daemon's files from another's.
	heading string

	mu sync.Mutex
	// unfinished has what a unit may still have live, though its file no longer says so.
	unfinished map[string]limits
	// lastChange keeps a value that systemd does not read back as it was set from being set for ever.
	lastChange map[string]string
}

func newDropIns(b *bus, stateDir string) *dropIns {
	stateDir, _ = filepath.Abs(stateDir)
	return &dropIns{
		bus: b, heading: fmt.Sprintf("# Corral writes and removes this file. Its state directory is %q.\n", stateDir),
		unfinished: map[string]limits{}, lastChange: map[string]string{},
	}
}

func dropInOf(unit string) string { return filepath.Join(runtimeUnits, unit+".d", dropInName) }

// units lists those that have a file.
func (d *dropIns) units() (units []string) {
	files, _ := filepath.Glob(dropInOf("*"))
	for _, file := range files {
		if text, _ := os.ReadFile(file); bytes.HasPrefix(text, []byte(d.heading)) {
			units = append(units, strings.TrimSuffix(filepath.Base(filepath.Dir(file)), ".d"))
		}
	}
	return units
}

// apply replaces the unit's limits.
func (d *dropIns) apply(ctx context.Context, unit string, wanted limits) error {
	d.mu.Lock()
	touched, lastChange := d.unfinished[unit], d.lastChange[unit]
	delete(d.unfinished, unit)
	delete(d.lastChange, unit)
	d.mu.Unlock()
	if touched == nil {
		touched = limits{}
	}
	old, _ := os.ReadFile(dropInOf(unit))
	if bytes.HasPrefix(old, []byte(d.heading)) {
		touched.read(old)
	}
	if len(touched)+len(wanted) == 0 {
		return nil
	}

	base := d.administratorsLimits(ctx, unit)
	inForce, own := base.limits, base.tightenedBy(wanted)
	// systemd shows a legacy setting under its own name.
	maps.DeleteFunc(inForce, func(p property, _ amounts) bool { return base.legacy[p] != nil })
	maps.Copy(inForce, own)
	maps.Copy(touched, own)
	var err error
	if text := d.text(unit, own); !bytes.Equal(text, old) {
		err = replaceFile(dropInOf(unit), text)
	}
	changes, failure := d.differences(ctx, unit, touched, inForce)
	change := fmt.Sprint(changes)
	if len(changes) > 0 && change != lastChange {
		failure = d.bus.setLive(ctx, unit, changes)
	}

	d.mu.Lock()
	defer d.mu.Unlock()
	if failure != nil {
		d.unfinished[unit] = touched
	} else if len(changes) > 0 {
		d.lastChange[unit] = change
	}
	return errors.Join(err, failure)
}

// tightenedBy returns what a drop-in has to say for the tighter of the two to hold.
func (s settings) tightenedBy(wanted limits) limits {
	own := wanted.beyond(s.limits)
	for p, value := range s.legacy {
		if own.cancels(p) && own[p] == nil {
			own[p] = value
		}
	}
	return own
}

func (d *dropIns) administratorsLimits(ctx context.Context, unit string) settings {
	var texts [][]byte
	if !strings.HasSuffix(unit, ".slice") {
		if tasks, is := d.bus.property(ctx, managerPath, "Manager", "DefaultTasksMax").(uint64); is && tasks != infinity {
			texts = append(texts, fmt.Appendf(nil, "[%s]\nTasksMax=%d\n", kindOf(unit), tasks))
		}
	}
	for _, file := range filesOf(unitDirs, unit) {
		text, _ := os.ReadFile(file)
		texts = append(texts, text)
	}
	return readSettings(texts...)
}

func (d *dropIns) text(unit string, own limits) []byte {
	if len(own) == 0 {
		return nil
	}
	return fmt.Appendf(nil, "%s[%s]\n%s\n", d.heading, kindOf(unit), strings.Join(own.lines(), "\n"))
}

// differences returns those of the touched properties that a loaded unit has otherwise than it should.
func (d *dropIns) differences(ctx context.Context, unit string, touched, inForce limits) (map[property]amounts, error) {
	// Any other question would load it.
	if err := d.bus.manage(ctx, "GetUnit", unit).Err; isNoSuchUnit(err) {
		return nil, nil
	}
	all, err := d.bus.propertiesOf(ctx, unit, busName+"."+kindOf(unit))
	if err != nil {
		return nil, err
	}
	live, changes := limitsOf(all), map[property]amounts{}
	for p := range touched {
		if !maps.Equal(live[p], inForce[p]) {
			changes[p] = inForce[p]
		}
	}
	if len(changes) > 0 && d.bus.property(ctx, objectOf(unit), "Unit", "LoadState") != "loaded" {
		return nil, nil
	}
	return changes, nil
}

// Release takes off every limit that the daemon with this state directory gave a unit. That daemon
// must not be running.
func Release(stateDir string) error {
	d := newDropIns(&bus{}, stateDir)
	units := d.units()
	anchored := d.anchors()
	if len(units)+len(anchored) == 0 {
		return nil
	}
	const longestWait = 90 * time.Second
	ctx, cancel := context.WithTimeout(context.Background(), longestWait)
	defer cancel()
	var err error
	if d.bus.conn, err = dial(ctx); err != nil {
		return fmt.Errorf("connect to systemd, to take the limits off %s: %w", strings.Join(units, ", "), err)
	}
	for _, unit := range anchored {
		d.bus.manage(ctx, "StopUnit", unit, "replace")
	}
	for _, unit := range units {
		if failure := d.apply(ctx, unit, nil); failure != nil {
			err = errors.Join(err, fmt.Errorf("take the limits off %s: %w", unit, failure))
		}
	}
	return err
}
