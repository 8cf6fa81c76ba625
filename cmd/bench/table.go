package main

import (
	"fmt"
	"math"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// samples is one figure from each run, or from each process of a run.
type samples []float64

func (s samples) quantile(q float64) float64 {
	if len(s) == 0 {
		return math.NaN()
	}
	sorted := slices.Sorted(slices.Values(s))
	return sorted[max(0, int(math.Ceil(q*float64(len(sorted))))-1)]
}

func (s samples) median() float64 { return s.quantile(0.5) }

// show gives the median, and the lowest and highest.
func (s samples) show(unit string) string {
	text := number(s.median()) + unit
	if len(s) > 1 && slices.Min(s) != slices.Max(s) {
		text += fmt.Sprintf(" (%s to %s)", number(slices.Min(s)), number(slices.Max(s)))
	}
	return text
}

// showBounded gives the median of percentages, and its 95% confidence interval by ranks.
func (s samples) showBounded() string {
	reach := min(0.5, 0.98/math.Sqrt(float64(len(s))))
	lowest, highest := s.quantile(0.5-reach), s.quantile(0.5+reach)
	return fmt.Sprintf("%s%% (%s to %s)", number(s.median()), number(lowest), number(highest))
}

// number keeps three significant digits, and all of the integer part.
func number(value float64) string {
	switch size := math.Abs(value); {
	case math.IsInf(value, 1):
		return "never"
	case size >= 100 || value == math.Trunc(value):
		return strconv.FormatFloat(value, 'f', 0, 64)
	default:
		return strconv.FormatFloat(value, 'f', min(3, 2-int(math.Floor(math.Log10(size)))), 64)
	}
}

func row(cells ...string) { fmt.Println("| " + strings.Join(cells, " | ") + " |") }

func heading(cells ...string) {
	row(cells...)
	fmt.Println(strings.Repeat("|---", len(cells)) + "|")
}

func microseconds(d time.Duration) float64 { return float64(d) / 1e3 }

func printMachine(runs int) {
	var names unix.Utsname
	_ = unix.Uname(&names)
	model := runtime.GOARCH
	if proc, err := procfs.NewDefaultFS(); err == nil {
		if cpus, _ := proc.CPUInfo(); len(cpus) > 0 && cpus[0].ModelName != "" {
			model = cpus[0].ModelName
		}
	}
	release, _, _ := strings.Cut(unix.ByteSliceToString(names.Release[:]), "-")
	fmt.Printf("Linux %s, %d CPUs (%s). Each figure is the median of %d runs, with the lowest and highest.\n", release, runtime.NumCPU(), model, runs)
	if expedited, _ := os.ReadFile("/sys/kernel/rcu_expedited"); strings.HasPrefix(string(expedited), "1") {
		fmt.Println("RCU grace periods are expedited here, which shortens the wait for a cold cgroup lock.")
	} else {
		fmt.Println("RCU grace periods are not expedited here.")
	}
}
