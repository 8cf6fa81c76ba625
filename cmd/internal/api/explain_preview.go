package api

import (
	"context"
	"errors"
	"io/fs"
	"slices"

	"github.com/prometheus/procfs"

	"corral/loader/matcher"
)

// Preview is the output of `corral explain --json` for files alone.
type Preview struct {
	Moves []Report `json:"moves"`
	Units []Unit   `json:"units,omitempty"`
	// Unreadable counts the processes of other users, which only root can inspect.
	Unreadable int `json:"unreadable"`
}

// Preview lists the running processes that the rules would move.
func (e Explainer) Preview(ctx context.Context) (Preview, error) {
	processes, err := procfs.AllProcs()
	slices.SortFunc(processes, func(a, b procfs.Proc) int { return a.PID - b.PID })
	preview := Preview{Moves: []Report{}}
	for _, process := range processes {
		running, err := matcher.Inspect(process.PID)
		// Its ids are known all the same, which is enough for a rule without a program.
		unreadable := errors.Is(err, fs.ErrPermission) && running.PID != 0
		if errors.Is(err, fs.ErrPermission) {
			preview.Unreadable++
		}
		if !unreadable && (err != nil || running.Executable == "") {
			continue
		}
		report := e.report(ctx, running, false)
		if preview.Units = e.countUnit(ctx, preview.Units, report); unreadable {
			continue
		}
		if report.Placements = slices.DeleteFunc(report.Placements, func(p Placement) bool { return !p.Misplaced() }); len(report.Placements) > 0 {
			preview.Moves = append(preview.Moves, report)
		}
	}
	return preview, err
}
