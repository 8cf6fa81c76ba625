package eventlog

import (
	"log/slog"
	"math"
	"os"
	"sync"
)

// Settings are what can change while a logger is in use. The zero value is ready.
type Settings struct {
	usual            slog.Level
	level, fileLevel slog.LevelVar

	mu   sync.Mutex
	file *os.File
}

const logsNothing = slog.Level(math.MaxInt32)

// Beside returns a logger to the handler, and to the file that Adjust names.
func (s *Settings) Beside(handler slog.Handler) *slog.Logger {
	s.fileLevel.Set(logsNothing)
	return slog.New(slog.NewMultiHandler(handler, slog.NewTextHandler((*fileWriter)(s), &slog.HandlerOptions{Level: &s.fileLevel})))
}

// Adjust opens the file anew, so that a reload follows a rotation. "" and "-" are no file.
func (s *Settings) Adjust(debug bool, path string) (err error) {
	if s.level.Set(s.usual); debug {
		s.level.Set(slog.LevelDebug)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	_ = s.file.Close()
	s.fileLevel.Set(logsNothing)
	if s.file = nil; path == "" || path == "-" {
		return nil
	}
	if s.file, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o640); err == nil {
		s.fileLevel.Set(s.level.Level())
	}
	return err
}

type fileWriter Settings

func (w *fileWriter) Write(line []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.file.Write(line)
}
