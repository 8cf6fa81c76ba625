package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/coreos/go-systemd/v22/util"
	"github.com/spf13/cobra"

	"corral/cmd/internal/daemon"
	"corral/internal/control"
	"corral/internal/nss"
	"corral/rules/rctl"
	"corral/rules/source"
)

func init() { commands = append(commands, newCheckCommand) }

// checked is the output of `corral check --json`. The texts are in normal form.
type checked struct {
	OK          bool               `json:"ok"`
	Rules       string             `json:"rules"`
	Config      string             `json:"config"`
	Limits      string             `json:"limits"`
	Diagnostics source.Diagnostics `json:"diagnostics"`
}

func newCheckCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "check",
		Short: "Check the files, and print them in normal form",
		Long: "Print the files in normal form on stdout, and every problem as file:line:column: cause on stderr. " +
			"The exit status is 1 after an error. With a file flag, only what is named is checked. It needs no root and no daemon.",
		Example: "  corral check\n  corral check --rules cgrules.conf --config cgconfig.conf --cgroup-version 2 --strict",
		Args:    cobra.NoArgs,
	}
	var paths daemon.Paths
	fileFlags(command, &paths)
	strict := command.Flags().Bool("strict", false, "exit with 1 after a warning too")
	cgroupVersion := command.Flags().Int("cgroup-version", 0, "check for a host with cgroup `version` 1 or 2 (default: as this one)")
	asJSON := jsonFlag(command)

	command.RunE = func(command *cobra.Command, _ []string) error {
		if *cgroupVersion < 0 || *cgroupVersion > 2 {
			return fmt.Errorf("--cgroup-version is 1 or 2, not %d", *cgroupVersion)
		}
		result := check(command.Context(), paths, *cgroupVersion)
		result.OK = result.OK && (!*strict || !result.Diagnostics.Has(source.Warning))
		var err error
		if *asJSON {
			err = printJSON(command, result)
		} else {
			command.PrintErr(result.Diagnostics)
			_, err = fmt.Fprint(command.OutOrStdout(), result.normalForm())
		}
		if err == nil && !result.OK {
			return exitStatus(1)
		}
		return err
	}
	return command
}

func check(ctx context.Context, paths daemon.Paths, cgroupVersion int) checked {
	ds, unified := source.Diagnostics{}, cgroupVersion == 2 || cgroupVersion == 0 && daemon.IsUnified()
	cache := nss.NewCache()
	host := nss.NewHost(cache)
	files := daemon.LoadNamedFiles(paths, host, &ds)
	files.Tree.Check(unified, host, &ds)
	files.Lint(unified, &ds)
	files.WarnOfNames(cache, &ds)
	if paths == (daemon.Paths{}) {
		daemon.WarnOfPAM(&ds)
	}
	if ds.Sort(); ds.Has(source.Error) {
		return checked{Diagnostics: ds}
	}
	if unified == daemon.IsUnified() && len(files.Rules) > 0 && util.IsRunningSystemd() {
		ds = append(ds, noteUnits(ctx, files, cache)...)
	}
	return checked{OK: true, Rules: files.Rules.String(), Config: files.Tree.String(), Limits: rctl.Format(files.Limits), Diagnostics: ds}
}

// noteUnits says what the rules do to this host's running units, as far as it can find out in time.
func noteUnits(ctx context.Context, files *daemon.Files, cache *nss.Cache) source.Diagnostics {
	const patience = 20 * time.Second
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	status, _ := daemon.StatusRoute.Call(ctx, control.StateDir(), struct{}{})
	explainer, _ := explainerFor(ctx, files, cache, status)
	preview, _ := explainer.Preview(ctx)
	return explainer.Notes(preview.Units)
}

// normalForm gives each language a heading, unless there is only one.
func (c checked) normalForm() string {
	type section struct{ heading, text string }
	sections := slices.DeleteFunc([]section{{"cgrules.conf", c.Rules}, {"cgconfig.conf", c.Config}, {"rctl.conf", c.Limits}},
		func(s section) bool { return s.text == "" })
	if len(sections) == 1 {
		return sections[0].text
	}
	var texts []string
	for _, s := range sections {
		texts = append(texts, "# "+s.heading+"\n"+s.text)
	}
	return strings.Join(texts, "\n")
}
