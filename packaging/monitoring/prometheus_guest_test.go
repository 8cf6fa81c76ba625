//go:build guest

package monitoring

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"corral/internal/guest"
)

const prometheusAddress = "127.0.0.1:19090"

// startLoadedDaemon gives every metric something to show.
func startLoadedDaemon(t *testing.T) *guest.Daemon {
	// In the shared daemon's metrics, the users of earlier tests still have their names.
	const uid = 3011
	guest.AddUser(t, "mona", uid)
	daemon := guest.SharedDaemon(t, guest.Setup{
		Config: `group work {
			cpu { cpu.max = "20000 100000"; }
			memory { memory.max = 256M; }
			pids { pids.max = 100; }
			io { }
		}`,
		Rules:  "mona cpu,memory,pids,io work\n*:dd cpu,memory,pids,io work",
		Limits: "user:mona:maxproc:log=1\nloginclass:default:memoryuse:log=1g/user\njail:work:nthr:deny=50\njail:absent:nthr:deny=50",
	})
	guest.Start(t, guest.As(uid, "sh", "-c", "while :; do sleep 0.2; done"))
	guest.Start(t, exec.Command("sh", "-c", "while :; do dd if=/dev/vda of=/dev/null iflag=direct count=50; sleep 0.5; done"))
	daemon.WaitMetric(1, "corral_cgroup_io_bytes_total")
	daemon.WaitMetric(1, "corral_rule_matches_total")
	return daemon
}

//guest:shares
func TestV2Monitoring(t *testing.T) {
	daemon := startLoadedDaemon(t)
	scrape := daemon.Scrape()

	t.Run("promtool finds no fault", func(t *testing.T) {
		command := exec.Command("promtool", "check", "metrics")
		command.Stdin = strings.NewReader(scrape)
		if got := guest.Run(t, command); got != (guest.Result{}) {
			t.Errorf("%+v", got)
		}
	})
	t.Run("the manual lists what is served", func(t *testing.T) {
		documented := regexp.MustCompile("(?m)^\\| `corral_.*$").FindAllString(guest.Read(t, guest.Source("docs/metrics.md")), -1)
		served := tableRows(scrape)
		for _, row := range served {
			if !slices.Contains(documented, row) {
				t.Errorf("docs/metrics.md lacks\n%s", row)
			}
		}
		for _, row := range documented {
			if !slices.Contains(served, row) {
				t.Errorf("docs/metrics.md has, but the daemon does not serve,\n%s", row)
			}
		}
	})
	t.Run("the alerts name served metrics", func(t *testing.T) {
		for _, name := range regexp.MustCompile(`corral_\w+`).FindAllString(guest.Read(t, "alerts.yml"), -1) {
			if !strings.Contains(scrape, "# TYPE "+name+" ") {
				t.Errorf("%s is not served", name)
			}
		}
	})
	t.Run("every dashboard query has an answer", func(t *testing.T) {
		startPrometheus(t, daemon.Address)
		for _, expression := range dashboardQueries(t) {
			guest.Eventually(t, func() error { return query(expression) })
		}
		guest.Eventually(t, func() error {
			return query(`corral_rule_usage{name="mona", resource="maxproc"} / corral_rule_limit >= 1`)
		})
	})
}

// tableRows describes each of Corral's metrics as the manual does.
func tableRows(scrape string) (rows []string) {
	for _, family := range regexp.MustCompile(`# HELP (corral_\w+) (.*)\n# TYPE \w+ (\w+)\n((?:[^#].*\n)*)`).FindAllStringSubmatch(scrape, -1) {
		labels := map[string]bool{}
		for _, label := range regexp.MustCompile(`[{,](\w+)="`).FindAllStringSubmatch(family[4], -1) {
			labels[label[1]] = true
		}
		delete(labels, "le")
		rows = append(rows, fmt.Sprintf("| `%s` | %s | %s | %s |", family[1], family[3], strings.Join(slices.Sorted(maps.Keys(labels)), ", "), family[2]))
	}
	return rows
}

// startPrometheus uses the shipped configuration, with only the target and the interval changed.
func startPrometheus(t *testing.T, target string) {
	dir := guest.Dir(t)
	guest.Write(t, filepath.Join(dir, "alerts.yml"), guest.Read(t, "alerts.yml"))
	config := guest.Write(t, filepath.Join(dir, "prometheus.yml"),
		strings.NewReplacer("127.0.0.1:9742", target, "15s", "3s").Replace(guest.Read(t, "prometheus.yml")))
	command := exec.Command("prometheus", "--config.file", config, "--storage.tsdb.path", dir+"/data", "--web.listen-address", prometheusAddress, "--log.level", "warn")
	command.Stderr = os.Stderr
	guest.Start(t, command)
	guest.Eventually(t, func() error { return query("vector(1)") })
}

func dashboardQueries(t *testing.T) (queries []string) {
	var dashboard struct {
		Panels []struct {
			Type, Title string
			Targets     []struct{ Expr string }
		}
	}
	guest.Must(t, json.Unmarshal([]byte(guest.Read(t, "dashboard.json")), &dashboard))
	variables := strings.NewReplacer("$instance", ".+", "$__rate_interval", "2m")
	for _, panel := range dashboard.Panels {
		if len(panel.Targets) == 0 && panel.Type != "row" {
			t.Errorf("the panel %q has no query", panel.Title)
		}
		for _, target := range panel.Targets {
			queries = append(queries, variables.Replace(target.Expr))
		}
	}
	return queries
}

// query fails unless the expression has a result that is a number.
func query(expression string) error {
	response, err := http.PostForm("http://"+prometheusAddress+"/api/v1/query", url.Values{"query": {expression}})
	if err != nil {
		return err
	}
	defer response.Body.Close()
	var answer struct {
		Error string
		Data  struct {
			Result []struct{ Value [2]json.RawMessage }
		}
	}
	if err := json.NewDecoder(response.Body).Decode(&answer); err != nil {
		return err
	}
	if results := answer.Data.Result; len(results) == 0 || string(results[0].Value[1]) == `"NaN"` {
		return fmt.Errorf("%s has no result: %s", expression, answer.Error)
	}
	return nil
}
