// Boot runs the tests in *_guest_test.go files inside QEMU guests, one boot per configuration.
// Run it from the top of the repository; docs/contributing.md describes it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"corral/internal/guest/job"
)

// configuration is one kind of guest. A test whose name begins with the prefix runs only there;
// a test with no such prefix runs in every general one.
type configuration struct {
	layout     job.Layout
	kernel     string
	kernelArgs string
	prefix     string
	general    bool
}

var configurations = []configuration{
	{layout: job.V2, kernel: "6.12", prefix: "TestV2", general: true},
	// The BPF LSM is off here, as on Ubuntu.
	{layout: job.V1, kernel: "6.1", prefix: "TestV1", general: true, kernelArgs: "lsm=lockdown,yama"},
	{layout: job.Unmounted, kernel: "6.1", prefix: "TestUnmounted"},
	{layout: job.Systemd, kernel: "6.12", prefix: "TestSystemd"},
}

func (c configuration) runs(test string) bool {
	for _, other := range configurations {
		if strings.HasPrefix(test, other.prefix) {
			return other.layout == c.layout
		}
	}
	return c.general
}

type options struct {
	layouts, kernel, run, shell, tags string
	timeout                           time.Duration
	race                              bool
}

func main() {
	var o options
	flag.StringVar(&o.layouts, "on", "v2,v1,unmounted,systemd", "the configurations to boot")
	flag.StringVar(&o.kernel, "kernel", "", "boot this kernel series (6.1 or 6.12) instead of each configuration's own")
	flag.StringVar(&o.run, "run", "", "run only the tests that match, as for go test")
	flag.StringVar(&o.shell, "sh", "", "run this bash script instead of tests")
	flag.StringVar(&o.tags, "tags", "guest", "run the tests in files named *_TAG_test.go, built with that tag")
	flag.DurationVar(&o.timeout, "timeout", 15*time.Minute, "time allowed for one boot")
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
	work, err := os.MkdirTemp("/var/tmp", "corral-guest-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)

	var suites []suite
	if o.shell == "" {
		top, _, _ := strings.Cut(o.run, "/")
		wanted, err := regexp.Compile(top)
		if err != nil {
			return err
		}
		if suites, err = findSuites(dirs, o.tags, wanted); err != nil {
			return err
		}
	}
	if err := build(ctx, work, suites, o); err != nil {
		return err
	}

	var results tally
	var failures []error
	for _, c := range configurations {
		if !slices.Contains(strings.Split(o.layouts, ","), string(c.layout)) {
			continue
		}
		if o.kernel != "" {
			c.kernel = o.kernel
		}
		if err := runOn(ctx, c, work, suites, o, &results); err != nil {
			failures = append(failures, fmt.Errorf("%s on %s: %w", c.layout, c.kernel, err))
		}
	}
	if o.shell == "" {
		failures = append(failures, results.report())
	}
	return errors.Join(failures...)
}

// runOn boots again, for the tests that have no result yet, if the kernel died. A fault of
// Corral's would kill it each time.
func runOn(ctx context.Context, c configuration, work string, suites []suite, o options, results *tally) error {
	const boots = 4
	if err := buildPackages(ctx, work, suites, c, o); err != nil {
		return err
	}
	results.finished = map[string]bool{}
	for attempt := 1; ; attempt++ {
		script := o.shell + testScript(work, suites, c, o, results.finished)
		if script == "" {
			return nil
		}
		finished := len(results.finished)
		err := boot(ctx, c, work, script, o.timeout, results)
		if len(results.finished) > finished {
			attempt = 1
		}
		if !errors.Is(err, errKernelDied) || attempt == boots {
			return err
		}
		fmt.Printf("%v\n=== guest: booting again\n", err)
	}
}
