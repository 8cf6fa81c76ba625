package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"corral/accounting"
	"corral/accounting/freezer"
	"corral/cmd/internal/api"
	"corral/internal/control"
)

func init() { commands = append(commands, newTopCommand) }

const (
	enterScreen = "\x1b[?1049h\x1b[?25l"
	leaveScreen = "\x1b[?25h\x1b[?1049l"
	cursorHome  = "\x1b[H"
	clearLine   = "\x1b[K"
	clearBelow  = "\x1b[J"

	// Rates need two measurements.
	rateWindow = 500 * time.Millisecond
)

func newTopCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "top",
		Short: "Show usage against limits, the nearest to a limit first",
		Long: "Show each limit with its usage, and what every user, class and jail uses; q quits. " +
			"When the output is not a terminal, print once. A user other than root sees only their own.",
		Args: cobra.NoArgs,
	}
	interval := command.Flags().Duration("interval", 2*time.Second, "time between updates")
	once := command.Flags().Bool("once", false, "print once, even on a terminal")
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, _ []string) error {
		if *interval < 100*time.Millisecond {
			return errors.New("--interval is at least 100ms")
		}
		overview, err := fetchOverview(command.Context())
		if err != nil {
			return err
		}
		if !*once && !*asJSON && term.IsTerminal(int(os.Stdout.Fd())) && os.Getenv("TERM") != "dumb" {
			return followOverview(command.Context(), overview, *interval)
		}
		time.Sleep(rateWindow)
		if overview, err = fetchOverview(command.Context()); err != nil {
			return err
		}
		if *asJSON {
			return printOverviewJSON(command, overview)
		}
		_, err = fmt.Fprintln(command.OutOrStdout(), strings.Join(topView{names: userNames{}}.lines(overview), "\n"))
		return err
	}
	return command
}

func fetchOverview(ctx context.Context) (api.Overview, error) {
	return api.TopRoute.Call(ctx, control.StateDir(), struct{}{})
}

func printOverviewJSON(command *cobra.Command, overview api.Overview) error {
	subjects := []subjectUsage{}
	for _, s := range overview.Subjects {
		subjects = append(subjects, newSubjectUsage(s.Subject, s.Usage))
	}
	return printJSON(command, struct {
		Limits   []accounting.RuleUsage `json:"limits"`
		Subjects []subjectUsage         `json:"subjects"`
		Held     []freezer.Held         `json:"held,omitempty"`
	}{append([]accounting.RuleUsage{}, overview.Limits...), subjects, overview.Held})
}

func followOverview(ctx context.Context, overview api.Overview, interval time.Duration) error {
	ctx, quit := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer quit()
	if cooked, err := term.MakeRaw(int(os.Stdin.Fd())); err == nil {
		defer func() { _ = term.Restore(int(os.Stdin.Fd()), cooked) }()
		go quitOnKey(os.Stdin, quit)
	}
	resized := make(chan os.Signal, 1)
	signal.Notify(resized, syscall.SIGWINCH)
	fmt.Print(enterScreen)
	defer fmt.Print(leaveScreen)

	view := topView{names: userNames{}, color: os.Getenv("NO_COLOR") == ""}
	var err error
	for next := time.After(min(rateWindow, interval)); ; {
		view.width, view.height, _ = term.GetSize(int(os.Stdout.Fd()))
		lines := view.lines(overview)
		if err != nil {
			// The daemon may only be restarting.
			lines = []string{err.Error()}
		}
		fmt.Print(cursorHome + strings.Join(lines, clearLine+"\r\n") + clearLine + clearBelow)
		select {
		case <-ctx.Done():
			return nil
		case <-resized:
		case <-next:
			overview, err = fetchOverview(ctx)
			next = time.After(interval)
		}
	}
}

func quitOnKey(keys io.Reader, quit func()) {
	defer quit()
	for key := make([]byte, 1); ; {
		// In raw mode Ctrl-C and Ctrl-D arrive as bytes.
		if _, err := keys.Read(key); err != nil || strings.Contains("qQ\x03\x04", string(key)) {
			return
		}
	}
}
