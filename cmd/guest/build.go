package main

import (
	"context"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"corral/internal/guest/job"
)

var compilers = map[string]string{"amd64": "gcc", "arm64": "aarch64-linux-gnu-gcc"}

// releasedFile names the commit that users upgrade from.
const releasedFile = ".ci/released"

// target is what the programs of a machine are compiled for.
type target struct {
	arch         string
	raceDetector bool
}

func (m machine) target() target { return target{m.arch(), m.raceDetector} }

// builtFor has the guest's init, the test binaries, and a bin directory with corral, its links and
// the programs of testdata/programs.
func (s *session) builtFor(t target) string {
	return filepath.Join(s.work, fmt.Sprintf("%s-%t", t.arch, t.raceDetector))
}

func (s *session) build(ctx context.Context, chosen []machine) error {
	// Tests start these as other users.
	if err := os.Chmod(s.work, 0o755); err != nil {
		return err
	}
	suites := map[target][]suite{}
	for _, m := range chosen {
		suites[m.target()] = append(suites[m.target()], s.suitesOn(m)...)
	}
	// Linking uses one core.
	var building errgroup.Group
	for t, suites := range suites {
		building.Go(func() error { return s.buildFor(ctx, t, suites) })
	}
	return building.Wait()
}

func (s *session) buildFor(ctx context.Context, t target, suites []suite) error {
	steps, err := s.buildSteps(t, suites)
	for i := 0; err == nil && i < len(steps); i++ {
		_, err = output(ctx, "", append([]string{"env", "GOARCH=" + t.arch, "CGO_ENABLED=1", "CC=" + compilers[t.arch]}, steps[i]...)...)
	}
	return err
}

func (s *session) buildSteps(t target, suites []suite) ([][]string, error) {
	built := s.builtFor(t)
	bin, race := filepath.Join(built, "bin"), fmt.Sprint("-race=", t.raceDetector)
	steps := [][]string{
		{"make", "-s", "build", "BIN=" + bin, "BUILD_FLAGS=" + race},
		{"go", "build", "-trimpath", "-ldflags=-s", "-o", filepath.Join(built, job.InitFile), "./cmd/guest/guestinit"},
	}
	packages := map[string]bool{}
	for _, suite := range suites {
		packages["./"+suite.dir] = true
	}
	if len(packages) > 0 {
		compile := []string{"go", "test", "-c", "-trimpath", race, "-vet=off", "-ldflags=-s", "-tags", "guest," + s.tags, "-o", built + "/"}
		steps = append(steps, slices.AppendSeq(compile, maps.Keys(packages)))
	}
	if needs(suites, "packages") {
		steps = append(steps, []string{"make", "-s", "package", "BIN=" + bin, "BUILD_FLAGS=" + race, "DIST=" + filepath.Join(built, "dist")})
	}
	if needs(suites, "kubernetes") {
		steps = append(steps, []string{"make", "-s", "image", "DIST=" + filepath.Join(built, "dist")})
	}
	if needs(suites, "release") {
		const script = `mkdir "$0.source"; git archive -o "$0.tar" "$(cat "$1")"; tar -xf "$0.tar" -C "$0.source"; make -sC "$0.source" build BIN="$0" VERSION=released`
		steps = append(steps, []string{"sh", "-ec", script, filepath.Join(built, "released"), releasedFile})
		if needs(suites, "packages") {
			released := filepath.Join(built, "released")
			steps = append(steps, []string{"make", "-sC", released + ".source", "package", "BIN=" + released, "DIST=" + released + ".dist", "VERSION=released", "PACKAGE_VERSION=0.0.0"})
		}
	}
	programs, err := filepath.Glob("testdata/programs/*.c")
	for _, source := range programs {
		name := strings.TrimSuffix(filepath.Base(source), ".c")
		// Static, because loading libraries is most of an exec under emulation.
		steps = append(steps, []string{compilers[t.arch], "-O1", "-Wall", "-Werror", "-static", "-pthread", "-o", filepath.Join(bin, name), source})
	}
	return steps, err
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
