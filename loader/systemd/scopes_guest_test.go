//go:build guest

package systemd

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	systemd "github.com/coreos/go-systemd/v22/dbus"

	"corral/internal/guest"
	"corral/loader/cgroupfs"
)

type withoutRules struct{ Classifier }

func (withoutRules) Exempt(int) error { return nil }

func TestSystemdKeepsANewScopeForASlowMover(t *testing.T) {
	const uid = 30001
	mounts, err := cgroupfs.Detect()
	guest.Must(t, err)
	unified := mounts.Unified()
	conn, err := dial(t.Context())
	guest.Must(t, err)
	waiting, entered := context.WithCancel(t.Context())
	defer entered()
	scope, err := newScopes(&bus{conn: conn}, withoutRules{}).open(waiting, unified, uid, origin{}, func() []systemd.Property { return nil })
	guest.Must(t, err)

	time.Sleep(2 * placeholderStays)
	if running := scopesOf(unified, uid, origin{}); !slices.Equal(running, []string{scope}) {
		t.Errorf("the running scopes are %q, want %s", running, scope)
	}
	entered()
	guest.Eventually(t, func() error {
		if left := unified.Children(SliceCgroup(uid)); len(left) > 0 {
			return fmt.Errorf("%q is left", left)
		}
		return nil
	})
}
