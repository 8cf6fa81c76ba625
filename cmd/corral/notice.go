package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"corral/accounting/events"
	"corral/cmd/internal/api"
	"corral/internal/control"
	"corral/rules/rctl"
)

func init() { commands = append(commands, newNoticeCommand) }

const (
	// nearShare is where a limit may leave too little for a login.
	nearShare = 0.9
	// loginTasks is what a login over ssh adds: the user's sshd and a shell.
	loginTasks     = 2
	noticePatience = 5 * time.Second
)

func newNoticeCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "notice [USER]",
		Short: "Say which limits a user is at, for PAM to show at a login",
		Long: "Print a line for each limit that the user is at or near. The user is $PAM_USER, or the caller, unless one is named. " +
			"It prints nothing else and always succeeds, so that it never stands in the way of a login.",
		Example: "  # in /etc/pam.d/sshd\n  account optional pam_exec.so quiet stdout /usr/bin/corral notice",
		Args:    cobra.MaximumNArgs(1),
		Run: func(command *cobra.Command, args []string) {
			ctx, cancel := context.WithTimeout(command.Context(), noticePatience)
			defer cancel()
			filter, err := parseFilter("user:" + cmp.Or(append(args, os.Getenv("PAM_USER"), fmt.Sprint(os.Getuid()))...))
			if err != nil {
				return
			}
			usages, _ := api.ApplicableRoute.Call(ctx, control.StateDir(), filter)
			for _, s := range usages {
				countsTasks := s.Rule.Resource == rctl.MaxProc || s.Rule.Resource == rctl.NThr
				if s.Rule.Action.Binds() && s.Rule.Per != rctl.Process && (s.Share() >= nearShare || countsTasks && s.Usage+loginTasks > float64(s.Amount)) {
					fmt.Fprintln(command.OutOrStdout(), "corral:", events.Sentence(s.Rule, s.Usage, s.Until))
				}
			}
		},
	}
}
