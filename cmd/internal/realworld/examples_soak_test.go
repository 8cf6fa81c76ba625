//go:build soak

package realworld

import (
	"fmt"
	"math/rand/v2"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"
)

// Four tests make up twenty minutes, so that a death of the emulator's repeats only five.
const soakTime = 5 * time.Minute

const (
	unload        = "systemctl stop corral; corral unload"
	killAndUnload = "systemctl kill -s KILL corral; " + unload
)

//guest:only newest-server
func TestTheExamplesAreUnloadedUnderLoad(t *testing.T) { soak(t, "deny", unload) }

//guest:only newest-server
func TestTheExamplesAreKilledUnderLoad(t *testing.T) { soak(t, "deny", killAndUnload) }

// The benchmark's rules only log, which attaches other hooks.
//
//guest:only newest-server
func TestLoggingExamplesAreUnloadedUnderLoad(t *testing.T) { soak(t, "log", unload) }

//guest:only newest-server
func TestLoggingExamplesAreKilledUnderLoad(t *testing.T) { soak(t, "log", killAndUnload) }

// Beside the loads, an emulated start outlasts what systemd allows.
const setUpLoads = `
mkdir -p /run/systemd/system/corral.service.d
printf '[Service]\nCPUWeight=1000\nTimeoutSec=4min\n' >/run/systemd/system/corral.service.d/emulated.conf; systemctl daemon-reload
id runner 2>&- || useradd -m -u 4010 runner
cd ~runner; cp /usr/bin/tcc cc1
for i in $(seq 16); do echo "int part$i(int n) { return n * $i; }" >part$i.c; done
printf 'CC = ./cc1\nall: $(patsubst %%.c,%%.o,$(wildcard *.c))\n' >Makefile
cd /; systemctl start postgresql@$PGVERSION-main; sudo -u postgres createuser -s ben 2>&- || true
sudo -u ben /usr/lib/postgresql/$PGVERSION/bin/pgbench -qi postgres 2>&1
`

// soak loads and unloads Corral at random moments of the benchmark's three programs, which must never fail.
func soak(t *testing.T, action, end string) {
	useServer(t)
	sh(t, setUpLoads)
	ciHost, files := example(t, "ci-host"), example(t, "login-node")
	files.Rules, files.Config = ciHost.Rules+files.Rules, ciHost.Config+files.Config
	files.Limits = strings.ReplaceAll(ciHost.Limits+files.Limits, ":deny=", ":"+action+"=")
	writeFiles(t, files)

	stop := time.Now().Add(soakTime)
	var loads sync.WaitGroup
	defer loads.Wait()
	for user, script := range map[string]string{
		"runner": "make -sBj2 -C ~runner",
		"ann":    "for i in $(seq 100); do echo $i | cat; done",
		"ben":    "/usr/lib/postgresql/$PGVERSION/bin/pgbench -n -c 2 -t 100 postgres",
	} {
		loads.Go(func() {
			rounds := 0
			for ; time.Now().Before(stop); rounds++ {
				if output, err := exec.Command("setpriv", "--reuid", user, "--regid", user, "--init-groups", "sh", "-ec", "cd /;"+script).CombinedOutput(); err != nil {
					t.Errorf("%s: %v: %s", script, err, output)
					return
				}
			}
			t.Logf("%d rounds of %s", rounds, script)
		})
	}
	moments, cycles := rand.New(rand.NewPCG(1, uint64(len(t.Name())))), 0
	for ; time.Now().Before(stop); cycles++ {
		sh(t, "systemctl reset-failed; systemctl start corral; curl -fso /dev/null 127.0.0.1:9742/metrics")
		time.Sleep(time.Duration(moments.Int64N(int64(20 * time.Second))))
		want(t, sh(t, "rctl | wc -l"), fmt.Sprint(strings.Count(files.Limits, "=")))
		sh(t, end)
	}
	t.Logf("%d loads and unloads", cycles)
}
