// Boot runs the tests in *_guest_test.go files inside QEMU guests.
// Run it from the top of the repository; docs/contributing.md describes it.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

type options struct {
	machines, except         []string
	tier                     tier
	kernel, run, shell, tags string
	count                    int
	timeout                  time.Duration
	race                     bool
}

// session is one run of this command.
type session struct {
	options
	// work is removed at the end, and cache is kept.
	work, cache string
	suites      []suite
	// libcgroup3 has the tools of that release, if a test needs them.
	libcgroup3 string
	// kubernetes has the programs of a node, likewise.
	kubernetes string
	results    tally
}

func main() {
	var o options
	flag.Func("on", "boot only these `machines`, with commas between", func(names string) error {
		o.machines = strings.Split(names, ",")
		return nil
	})
	flag.Func("except", "boot none of these `machines`", func(names string) error {
		o.except = strings.Split(names, ",")
		_, err := chooseMachines(o.except)
		return err
	})
	flag.Func("tier", "run only the tests of this `tier`: quick, wide or soak", func(name string) error {
		if o.tier = tier(name); !slices.Contains([]tier{quick, wide, soak}, o.tier) {
			return errors.New("it is quick, wide or soak")
		}
		return nil
	})
	flag.StringVar(&o.kernel, "kernel", "", "boot this kernel (6.1, 6.12 or newest) instead of each machine's own")
	flag.StringVar(&o.run, "run", "", "run only the tests that match, as for go test")
	flag.IntVar(&o.count, "count", 1, "run each test this many times")
	flag.StringVar(&o.shell, "sh", "", "run this bash script instead of tests")
	flag.StringVar(&o.tags, "tags", "guest", "run the tests in files named *_TAG_test.go, built with that tag")
	flag.DurationVar(&o.timeout, "timeout", 50*time.Minute, "time allowed for one boot")
	flag.BoolVar(&o.race, "race", false, "build corral and the tests with the race detector")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, o, flag.Args())
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "guest tests:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, o options, dirs []string) error {
	if o.shell != "" && o.machines == nil {
		return errors.New("-sh needs -on")
	}
	chosen, err := chooseMachines(o.machines)
	if err != nil {
		return err
	}
	s := &session{options: o}
	if s.cache, err = cacheDir(); err != nil {
		return err
	}
	if s.work, err = os.MkdirTemp("/var/tmp", "corral-guest-"); err != nil {
		return err
	}
	defer os.RemoveAll(s.work)

	if o.shell == "" {
		top, _, _ := strings.Cut(o.run, "/")
		wanted, err := regexp.Compile(top)
		if err != nil {
			return err
		}
		if s.suites, err = findSuites(dirs, o.tags, wanted); err != nil {
			return err
		}
		chosen = slices.DeleteFunc(chosen, func(m machine) bool { return len(s.suitesOn(m)) == 0 || slices.Contains(o.except, m.name) })
	}
	for i := range chosen {
		chosen[i].kernel = cmp.Or(o.kernel, chosen[i].kernel)
		chosen[i].raceDetector = chosen[i].raceDetector || o.race
	}
	guests, err := s.prepare(ctx, chosen)
	if err != nil {
		return err
	}
	if err = s.runAll(ctx, spread(guests, runtime.NumCPU())); o.shell == "" {
		err = errors.Join(err, s.results.report())
	}
	return err
}

// runAll keeps a guest on each core. Those with parallel CPUs take the whole host, and come last.
func (s *session) runAll(ctx context.Context, guests []guest) error {
	slices.SortStableFunc(guests, func(a, b guest) int { return min(a.parallelCPUs, 1) - min(b.parallelCPUs, 1) })
	failures := make([]error, len(guests))
	var running sync.WaitGroup
	for i, g := range guests {
		release, err := takeCores(ctx, s.cache, max(g.parallelCPUs, 1))
		if failures[i] = err; err != nil {
			break
		}
		running.Go(func() {
			defer release()
			if err := s.runOn(ctx, g); err != nil {
				failures[i] = fmt.Errorf("%s: %w", g.label, err)
			}
		})
	}
	running.Wait()
	return errors.Join(failures...)
}

// runOn boots again, for the tests that have no result yet, after the one death that is the emulator's.
func (s *session) runOn(ctx context.Context, g guest) error {
	const bootsWithoutAResult = 3
	progress := s.results.follow(g.label)
	for fruitless := 0; ; {
		script := s.shell + s.testScript(g, progress.finished)
		if script == "" {
			return nil
		}
		finished := len(progress.finished)
		err := s.boot(ctx, g, script, progress)
		if err == nil && s.testScript(g, progress.finished) != "" {
			return errors.New("a test gave no result")
		}
		if fruitless++; len(progress.finished) > finished {
			fruitless = 0
		}
		if !errors.Is(err, errStaleBreakpoint) || fruitless == bootsWithoutAResult {
			return err
		}
		fmt.Printf("%v\n=== %s: booting again\n", err, g.label)
	}
}
