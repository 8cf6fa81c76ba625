package cgtools

import (
	"cmp"
	"fmt"
	"io"
	"log/slog"
	"log/syslog"
	"os"
	"strings"

	"corral/internal/eventlog"
)

// engineLevels are those that -q and -v step through, from logging nothing.
var engineLevels = []slog.Level{slog.LevelError + 1, slog.LevelError, slog.LevelWarn, slog.LevelInfo, slog.LevelDebug}

func (f EngineFlags) logger() (*slog.Logger, error) {
	level := engineLevels[min(max(1+f.Verbose-f.Quiet, 0), len(engineLevels)-1)]
	if f.Debug || strings.EqualFold(f.LogLevel, "DEBUG") {
		level, f.LogFile = slog.LevelDebug, cmp.Or(f.LogFile, "-")
	}
	if f.NoLog {
		return slog.New(slog.DiscardHandler), nil
	}
	var handlers []slog.Handler
	if f.LogFile != "" {
		var out io.Writer = os.Stdout
		if f.LogFile != "-" {
			file, err := os.OpenFile(f.LogFile, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o640)
			if err != nil {
				return nil, err
			}
			out = file
		}
		handlers = append(handlers, slog.NewTextHandler(out, &slog.HandlerOptions{Level: level}))
	}
	if f.Syslog != "" || f.LogFile == "" {
		facility := syslog.LOG_DAEMON
		if local := strings.Index("01234567", f.Syslog); len(f.Syslog) == 1 && local >= 0 {
			facility = syslog.LOG_LOCAL0 + syslog.Priority(local<<3)
		} else if f.Syslog != "" && f.Syslog != "D" {
			return nil, fmt.Errorf("unknown syslog facility %q; expected D or 0 to 7", f.Syslog)
		}
		handlers = append(handlers, slog.NewTextHandler(syslogSink(facility), &slog.HandlerOptions{Level: level, ReplaceAttr: dropTime}))
	}
	return slog.New(slog.NewMultiHandler(handlers...)), nil
}

func dropTime(groups []string, attr slog.Attr) slog.Attr {
	if attr.Key == slog.TimeKey && len(groups) == 0 {
		return slog.Attr{}
	}
	return attr
}

// syslogSink is a facility. It takes the lines of a text handler, which begin with their level.
type syslogSink syslog.Priority

var severities = map[string]syslog.Priority{"level=ERROR": syslog.LOG_ERR, "level=WARN": syslog.LOG_WARNING, "level=DEBUG": syslog.LOG_DEBUG}

func (facility syslogSink) Write(line []byte) (int, error) {
	level, text, _ := strings.Cut(string(line), " ")
	return len(line), eventlog.Syslog(syslog.Priority(facility)|cmp.Or(severities[level], syslog.LOG_INFO), "CGRE", text)
}
