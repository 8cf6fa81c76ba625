package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"corral/cmd/internal/demo"
)

func init() { sections["software"] = software }

const (
	examples           = "packaging/examples/"
	softwareRunsPerRun = 7
	sourceFiles        = 16
)

// software times real programs under the rules of the shipped examples.
func software(b *bench) (err error) {
	rules, limits, err := exampleRules()
	if err != nil {
		return err
	}
	dir := b.path("software")
	if err := errors.Join(os.Mkdir(dir, 0o755), os.Chown(dir, int(b.uid), int(b.uid)), writeProject(dir)); err != nil {
		return err
	}
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	if len(found) == 0 {
		return errors.New("this needs Debian's postgresql")
	}
	postgres := func(script string) load {
		return b.script(dir, fmt.Sprintf("export PATH=%s:$PATH PGHOST=$PWD PGDATA=$PWD/data PGDATABASE=postgres; %s", filepath.Dir(found[0]), script))
	}
	// Killed, it would leave a SysV segment behind.
	defer func() {
		_, failure := postgres("pg_ctl -s stop")()
		err = errors.Join(err, failure)
	}()
	if _, err := postgres(`initdb -A trust && pg_ctl -s -l log -o "-k $PWD -h ''" start && pgbench -qi 2>log`)(); err != nil {
		return err
	}
	names := []string{"`make -j`", "A shell loop of pipelines", "pgbench"}
	shares, err := b.compare(comparison{b.runs * softwareRunsPerRun, rules, []load{
		b.script(dir, "make -sBj$(nproc)"),
		b.script(dir, "for i in $(seq 400); do echo $i | cat; done"),
		postgres("pgbench -c 2 -t 1500 2>log"),
	}}, corralWith(limits))
	if err != nil {
		return err
	}
	heading("Under the shipped examples", "Speed against no daemon")
	for i, name := range names {
		row(name, shares[0][i].showBounded())
	}
	return nil
}

// exampleRules puts the CI example and two more limits on bench0 and the pids controller. A deny rule becomes
// a log rule, since the hooks that deny belong in a guest.
func exampleRules() (rules ruleSet, limits string, err error) {
	read := func(name string) string {
		text, failure := os.ReadFile(examples + name)
		err = errors.Join(err, failure)
		return string(text)
	}
	rules.more = strings.NewReplacer("runner", "bench0", " cpu ", " pids ", "ci/", "placed/").Replace(read("ci-host/cgrules.conf"))
	const onLogins = "user:bench0:maxproc:deny=100\nuser:bench0:cputime:sigxcpu=3600/process\n"
	limits = strings.ReplaceAll(read("ci-host/rctl.conf"), "user:runner:", "user:bench0:") + onLogins
	return rules, strings.ReplaceAll(limits, ":deny=", ":log="), err
}

func writeProject(dir string) error {
	err := os.WriteFile(dir+"/Makefile", []byte("CFLAGS = -O2\nall: $(patsubst %.c,%.o,$(wildcard *.c))\n"), 0o644)
	for i := range sourceFiles {
		err = errors.Join(err, os.WriteFile(fmt.Sprintf("%s/part%d.c", dir, i), []byte(workloadSource), 0o644))
	}
	return err
}

// script is a shell script that bench0 runs in dir.
func (b *bench) script(dir, text string) load {
	return func() (float64, error) {
		command := demo.As(b.uid, exec.CommandContext(b.ctx, "sh", "-c", text))
		command.Dir, command.Stderr, command.Env = dir, os.Stderr, []string{"PATH=/usr/bin:/bin", "TMPDIR=" + dir}
		started := time.Now()
		if err := b.box.Start(command, startGroup); err != nil {
			return 0, err
		}
		err := command.Wait()
		return 1 / time.Since(started).Seconds(), err
	}
}
