package eventlog

import (
	"context"
	"log/slog"
	"os"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/coreos/go-systemd/v22/journal"
)

// Identifier is the name that lines have in the journal and in syslog.
const Identifier = "corral"

// ToJournal reports whether stderr is the journal, as under systemd.
func ToJournal() bool {
	is, _ := journal.StderrIsJournalStream()
	return is && journal.Enabled()
}

// New returns a logger to stderr. Where that is the journal, lines get their priority and fields,
// and no time of their own.
func (s *Settings) New(level slog.Level) *slog.Logger {
	s.usual = level
	s.level.Set(level)
	var handler slog.Handler = slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: &s.level})
	if ToJournal() {
		handler = journalHandler{Handler: handler}
	}
	return s.Beside(handler)
}

// journalHandler falls back on the handler that it embeds.
type journalHandler struct {
	slog.Handler
	attrs []slog.Attr
}

func (h journalHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return journalHandler{h.Handler.WithAttrs(attrs), slices.Concat(h.attrs, attrs)}
}

func (h journalHandler) Handle(ctx context.Context, record slog.Record) error {
	message, fields := record.Message, map[string]string{"SYSLOG_IDENTIFIER": Identifier}
	if strings.ContainsFunc(message, unicode.IsControl) {
		message = strconv.Quote(message)
	}
	for _, attr := range slices.AppendSeq(slices.Clone(h.attrs), record.Attrs) {
		value := attr.Value.Resolve().String()
		message += " " + attr.Key + "=" + Quote(value)
		fields["CORRAL_"+strings.Map(fieldLetter, attr.Key)] = value
	}
	if journal.Send(message, priorityOf(record.Level), fields) != nil {
		return h.Handler.Handle(ctx, record)
	}
	return nil
}

func fieldLetter(r rune) rune {
	if r > unicode.MaxASCII || !unicode.IsLetter(r) && !unicode.IsDigit(r) {
		return '_'
	}
	return unicode.ToUpper(r)
}

func priorityOf(level slog.Level) journal.Priority {
	switch {
	case level >= slog.LevelError:
		return journal.PriErr
	case level >= slog.LevelWarn:
		return journal.PriWarning
	case level >= slog.LevelInfo:
		return journal.PriInfo
	}
	return journal.PriDebug
}
