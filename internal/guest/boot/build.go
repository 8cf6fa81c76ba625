package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"corral/internal/guest/job"
)

// build leaves in work the guest's init, the test binaries, and a bin directory with corral, its
// links and the programs of testdata/programs.
func build(ctx context.Context, work string, suites []suite, o options) error {
	// Tests start these as other users.
	if err := os.Chmod(work, 0o755); err != nil {
		return err
	}
	bin := filepath.Join(work, "bin")
	race := fmt.Sprint("-race=", o.race)
	steps := [][]string{
		{"make", "-s", "build", "BIN=" + bin, "BUILD_FLAGS=" + race},
		{"go", "build", "-trimpath", "-ldflags=-s", "-o", filepath.Join(work, job.InitFile), "./internal/guest/guestinit"},
	}
	for _, s := range suites {
		steps = append(steps, []string{"go", "test", "-c", "-trimpath", race, "-vet=off", "-ldflags=-s", "-tags", "guest," + o.tags, "-o", s.binary(work), "./" + s.dir})
	}
	programs, err := filepath.Glob("testdata/programs/*.c")
	if err != nil {
		return err
	}
	for _, source := range programs {
		name := strings.TrimSuffix(filepath.Base(source), ".c")
		// Static, because loading libraries is most of an exec under emulation.
		steps = append(steps, []string{"gcc", "-O1", "-Wall", "-Werror", "-static", "-pthread", "-o", filepath.Join(bin, name), source})
	}
	for _, step := range steps {
		if _, err := output(ctx, "", step...); err != nil {
			return err
		}
	}
	return nil
}

// buildPackages leaves the .deb and .rpm in work, once a configuration has a test that needs them.
func buildPackages(ctx context.Context, work string, suites []suite, c configuration, o options) error {
	dist := filepath.Join(work, "dist")
	needsThem := func(s suite) bool { return s.dir == "packaging" && slices.ContainsFunc(s.tests, c.runs) }
	if _, err := os.Stat(dist); err == nil || !slices.ContainsFunc(suites, needsThem) {
		return nil
	}
	_, err := output(ctx, "", "make", "-s", "package", "BIN="+filepath.Join(work, "bin"), fmt.Sprint("BUILD_FLAGS=-race=", o.race), "DIST="+dist)
	return err
}

// output runs a command in dir. Its error carries what the command printed.
func output(ctx context.Context, dir string, words ...string) (string, error) {
	command := exec.CommandContext(ctx, words[0], words[1:]...)
	command.Dir = dir
	var stderr strings.Builder
	command.Stderr = &stderr
	stdout, err := command.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s%s", strings.Join(words, " "), err, stdout, &stderr)
	}
	return string(stdout), nil
}
