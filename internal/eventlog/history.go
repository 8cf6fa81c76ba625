package eventlog

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"strconv"
	"strings"
	"time"

	"github.com/coreos/go-systemd/v22/journal"

	"corral/internal/control"
)

// History is how a user who cannot read the journal gets their own part of it. The last reply is
// an empty Event.
const History control.Route[Period, Event] = "events.history"

// Period selects events of the past.
type Period struct {
	Filter
	Since time.Time `json:"since"`
	Until time.Time `json:"until,omitzero"`
}

func (p Period) has(at time.Time) bool {
	return !at.Before(p.Since) && (p.Until.IsZero() || at.Before(p.Until))
}

var errNoJournal = errors.New("this host has no journal, so there is no history; syslog has the lines that begin with \"rctl: rule\"")

// historyReaders bounds the searches that users can have the daemon make.
var historyReaders = make(chan struct{}, 2)

const historyPatience = time.Minute

func serveHistory(ctx context.Context, peer control.Peer, period Period, send func(Event) error) (err error) {
	if period.Filter, err = period.allowedTo(peer); err != nil {
		return err
	}
	select {
	case historyReaders <- struct{}{}:
		defer func() { <-historyReaders }()
	case <-ctx.Done():
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, historyPatience)
	defer cancel()
	if err := ReadHistory(ctx, period, send); err != nil {
		return err
	}
	return send(Event{})
}

// ReadHistory passes on the matches and denials that the journal has, oldest first. It takes root.
func ReadHistory(ctx context.Context, period Period, send func(Event) error) error {
	program, err := exec.LookPath("journalctl")
	if err != nil || !journal.Enabled() {
		return errNoJournal
	}
	// Anyone can write a line with these fields, but not with that _UID.
	args := []string{"--quiet", "--all", "--output=json", fmt.Sprint("--since=@", max(period.Since.Unix(), 0)), "_UID=0", "SYSLOG_IDENTIFIER=corral"}
	if !period.Until.IsZero() {
		args = append(args, fmt.Sprint("--until=@", max(period.Until.Unix(), 0)+1))
	}
	if period.UID != nil {
		args = append(args, fmt.Sprint("RCTL_RUID=", *period.UID))
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	command := exec.CommandContext(ctx, program, args...)
	var complaint strings.Builder
	command.Stderr = &complaint
	output, err := command.StdoutPipe()
	if err == nil {
		err = command.Start()
	}
	if err != nil {
		return err
	}
	for decoder := json.NewDecoder(output); err == nil && decoder.More(); {
		var line journalLine
		// A field that is not text is an array, which no line of a rule has.
		if err = decoder.Decode(&line); errors.As(err, new(*json.UnmarshalTypeError)) {
			err = nil
		} else if event := line.event(); err == nil && line.Rule != "" && period.has(event.Time) && period.matches(event) {
			err = send(event)
		}
	}
	if err != nil {
		cancel()
	}
	if failure := command.Wait(); err == nil && failure != nil {
		return fmt.Errorf("journalctl: %w: %s", failure, strings.TrimSpace(complaint.String()))
	}
	return err
}

type journalLine struct {
	Microseconds int64  `json:"__REALTIME_TIMESTAMP,string"`
	Message      string `json:"MESSAGE"`
	Rule         string `json:"RCTL_RULE"`
	Type         string `json:"RCTL_TYPE"`
	Setting      string `json:"RCTL_SETTING"`
	PID          uint32 `json:"RCTL_PID,string"`
	UID          uint32 `json:"RCTL_RUID,string"`
	Command      string `json:"RCTL_COMMAND"`
	Jail         string `json:"RCTL_JAIL"`
	Container    string `json:"RCTL_CONTAINER"`
	Usage        uint64 `json:"RCTL_USAGE,string"`
	Count        uint64 `json:"RCTL_COUNT,string"`
}

func (l journalLine) event() Event {
	action, _, _ := strings.Cut(l.Rule[strings.LastIndexByte(l.Rule, ':')+1:], "=")
	event := Event{
		Time: time.UnixMicro(l.Microseconds), Kind: Match, PID: l.PID, UID: l.UID, Command: unquote(l.Command), Rule: l.Rule,
		Action: action, Jail: unquote(l.Jail), Container: unquote(l.Container), Usage: l.Usage, Count: l.Count, Setting: l.Setting, DryRun: strings.HasSuffix(l.Message, " (dry run)"),
	}
	if l.Type == string(Held) {
		event.Kind = Held
	} else if action == "deny" {
		event.Kind = Denial
	}
	return event
}

func unquote(name string) string {
	if plain, err := strconv.Unquote(name); err == nil && name[0] == '"' {
		return plain
	}
	return name
}
