//go:build guest

package guest

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"corral/internal/control"
)

// Setup is the text of a daemon's three files, and more flags for `corral run`.
type Setup struct {
	Rules, Config, Limits string
	Flags                 []string
	// PlacesOnly keeps a scrape from loading accounting, which takes longer than a start.
	PlacesOnly bool
}

// Daemon is a `corral run` with its own state and pins. The test's commands reach it through
// CORRAL_STATE_DIR.
type Daemon struct {
	RulesPath, ConfigPath, LimitsPath string
	StateDir, PinDir, Address         string
	Flags                             []string
	// Program is the corral to run.
	Program string

	t       *testing.T
	logPath string
	// logStart is where this test's part of the log begins.
	logStart int
	process  *os.Process
	exited   chan struct{}
}

// StartDaemon returns once the daemon is ready. At the end of the test it is stopped and
// unloaded, and the cgroups made meanwhile are removed.
func StartDaemon(t *testing.T, setup Setup) *Daemon {
	t.Helper()
	d := NewDaemon(t, setup)
	d.Start()
	return d
}

// NewDaemon is StartDaemon without the start.
func NewDaemon(t *testing.T, setup Setup) *Daemon {
	t.Helper()
	dir := Dir(t)
	d := daemonIn(t, dir, filepath.Join("/sys/fs/bpf", filepath.Base(dir)))
	free, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	Must(t, free.Close())
	d.Address, d.Flags = free.Addr().String(), setup.Flags
	d.writeFiles(setup)
	if setup.PlacesOnly {
		d.Flags = append(d.Flags, "--accounting", "never")
	}
	t.Cleanup(func() {
		d.Stop(syscall.SIGTERM)
		if result := Run(t, exec.Command("corral", "unload", "--pin-dir", d.PinDir)); result.Status != 0 {
			t.Errorf("corral unload: %+v", result)
		}
	})
	return d
}

func daemonIn(t *testing.T, dir, pinDir string) *Daemon {
	d := &Daemon{
		RulesPath:  filepath.Join(dir, "cgrules.conf"),
		ConfigPath: filepath.Join(dir, "cgconfig.conf"),
		LimitsPath: filepath.Join(dir, "rctl.conf"),
		StateDir:   filepath.Join(dir, "state"),
		PinDir:     pinDir,
		Program:    "corral",
		t:          t,
		logPath:    filepath.Join(dir, "log"),
	}
	d.logStart = len(d.Log())
	t.Setenv("CORRAL_STATE_DIR", d.StateDir)
	RemoveNewCgroups(t)
	t.Cleanup(func() {
		log := d.Log()
		if _, race, found := strings.Cut(log, "DATA RACE"); found {
			t.Errorf("the daemon has a data race:%.8000s", race)
		} else if t.Failed() {
			t.Logf("the daemon's log:\n%s", log[max(0, len(log)-8000):])
		}
	})
	return d
}

func (d *Daemon) writeFiles(setup Setup) {
	Write(d.t, d.RulesPath, setup.Rules)
	Write(d.t, d.ConfigPath, setup.Config)
	Write(d.t, d.LimitsPath, setup.Limits)
}

// Command returns the daemon's command line, unstarted.
func (d *Daemon) Command() *exec.Cmd {
	return exec.Command(d.Program, append([]string{
		"run", "--rules", d.RulesPath, "--config", d.ConfigPath, "--limits", d.LimitsPath,
		"--state-dir", d.StateDir, "--pin-dir", d.PinDir, "--web.listen-address", d.Address,
	}, d.Flags...)...)
}

// Launch starts the daemon and does not wait for it.
func (d *Daemon) Launch() {
	d.t.Helper()
	log, err := os.OpenFile(d.logPath, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
	Must(d.t, err)
	defer log.Close()
	command := d.Command()
	command.Stdout, command.Stderr = log, log
	Must(d.t, command.Start())
	exited := make(chan struct{})
	d.process, d.exited = command.Process, exited
	go func() {
		_ = command.Wait()
		close(exited)
	}()
}

// Start starts the daemon, again if it was stopped, and waits until it is ready.
func (d *Daemon) Start() {
	d.t.Helper()
	d.Launch()
	Eventually(d.t, func() error {
		select {
		case <-d.exited:
			d.t.Fatal("the daemon exited")
		default:
		}
		// The daemon answers only once it is ready.
		_, err := control.Route[struct{}, struct{}]("status").Call(d.t.Context(), d.StateDir, struct{}{})
		return err
	})
}

// PID returns the daemon's pid.
func (d *Daemon) PID() int { return d.process.Pid }

// Stop sends a signal and waits for the daemon to exit.
func (d *Daemon) Stop(signal syscall.Signal) {
	if d.process != nil {
		_ = d.process.Signal(signal)
		_ = d.process.Signal(syscall.SIGCONT)
		<-d.exited
	}
}

// Log returns all that the daemon has printed during the test, over every start.
func (d *Daemon) Log() string {
	log, _ := os.ReadFile(d.logPath)
	return string(log[d.logStart:])
}

// Scrape returns the text of /metrics.
func (d *Daemon) Scrape() string {
	d.t.Helper()
	response, err := http.Get("http://" + d.Address + "/metrics")
	Must(d.t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	Must(d.t, err)
	if response.StatusCode != http.StatusOK {
		d.t.Fatalf("/metrics: %s: %s", response.Status, body)
	}
	return string(body)
}

// Metric sums the series of a metric that have all the labels, each written as name="value".
func (d *Daemon) Metric(name string, labels ...string) float64 {
	d.t.Helper()
	sum := 0.0
	for line := range strings.Lines(d.Scrape()) {
		matches := strings.HasPrefix(line, name+" ") || strings.HasPrefix(line, name+"{")
		for _, label := range labels {
			matches = matches && strings.Contains(line, label)
		}
		if matches {
			value, err := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64)
			Must(d.t, err)
			sum += value
		}
	}
	return sum
}

// WaitMetric waits until Metric is at least want.
func (d *Daemon) WaitMetric(want float64, name string, labels ...string) {
	d.t.Helper()
	Eventually(d.t, func() error {
		if got := d.Metric(name, labels...); got < want {
			return fmt.Errorf("%s%v is %v, want at least %v", name, labels, got, want)
		}
		return nil
	})
}
