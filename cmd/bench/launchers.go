package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"corral/internal/control"
)

func init() { sections["launchers"] = launchers }

// launchers times the ways to start a program inside a cgroup. Root starts it, as some of them require.
func launchers(b *bench) error {
	program, err := os.ReadFile(b.path("workload"))
	if err := errors.Join(err, os.WriteFile(b.path("awaited"), program, 0o755)); err != nil {
		return err
	}
	type way struct {
		name  string
		words []string
	}
	const withDaemon = "The same, telling the daemon"
	plain, group := b.path("workload"), "pids:"+b.placed
	ways := []way{
		{"Not placed", []string{plain}},
		{"Corral's `wait`", []string{b.path("awaited")}},
		{"Corral's `cgexec`", []string{filepath.Join(filepath.Dir(b.corralPath), "cgexec"), "-g", group, plain}},
		{withDaemon, []string{filepath.Join(filepath.Dir(b.corralPath), "cgexec"), "-g", group, plain}},
		{"libcgroup's `cgexec`", []string{"/usr/bin/cgexec", "-g", group, plain}},
	}
	rules := usual
	rules.more = fmt.Sprintf("root:%s pids placed wait\n", b.path("awaited"))
	medians := make([][2]samples, len(ways))
	for range b.runs {
		for i, lock := range []struct {
			warm string
			gap  time.Duration
		}{{"always", warmGap}, {"never", coldGap}} {
			err := b.with(corralWith("", append(unscraped, "--warm", lock.warm)...), rules, func(d running) error {
				d.settle()
				for j, w := range ways {
					var linkErr error
					if w.name == withDaemon {
						linkErr = os.Symlink(d.stateDir, control.DefaultStateDir)
					}
					times, err := b.timeRuns(0, coldExecs, lock.gap, w.words...)
					if err = errors.Join(err, linkErr, os.RemoveAll(control.DefaultStateDir)); err != nil {
						return fmt.Errorf("%s: %w", w.name, err)
					}
					medians[j][i] = append(medians[j][i], times.median())
				}
				return nil
			})
			if err != nil {
				return err
			}
		}
	}
	heading("From fork to exit, median", "Lock warm", "Ratio", "Lock cold", "Ratio")
	for j, w := range ways {
		ratio := func(i int) string { return number(medians[j][i].median()/medians[0][i].median()) + " times" }
		row(w.name, medians[j][0].show(" µs"), ratio(0), medians[j][1].show(" µs"), ratio(1))
	}
	return nil
}
