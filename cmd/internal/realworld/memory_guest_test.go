//go:build guest

package realworld

import (
	"context"
	"encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/procfs"

	"corral/internal/guest"
)

// pagesInUse counts the distinct pages that a user's processes map, in bytes.
func pagesInUse(uid int) int {
	const present, frameMask = 1 << 63, 1<<55 - 1
	page, frames := os.Getpagesize(), map[uint64]bool{}
	all, _ := procfs.AllProcs()
	for _, process := range all {
		if status, err := process.NewStatus(); err != nil || status.UIDs[0] != uint64(uid) {
			continue
		}
		areas, _ := process.ProcMaps()
		pagemap, err := os.Open(fmt.Sprintf("/proc/%d/pagemap", process.PID))
		if err != nil {
			continue
		}
		for _, area := range areas {
			entries := make([]byte, int(area.EndAddr-area.StartAddr)/page*8)
			read, _ := pagemap.ReadAt(entries, int64(area.StartAddr/uintptr(page)*8))
			for entry := range slices.Chunk(entries[:read], 8) {
				if word := binary.NativeEndian.Uint64(entry); word&present != 0 {
					frames[word&frameMask] = true
				}
			}
		}
		_ = pagemap.Close()
	}
	return len(frames) * page
}

const setUpBuild = `mkdir -p /tmp/build; cd /tmp/build
for i in 1 2 3 4; do seq 15000 | sed "s/.*/int f&(int x) { return x * & + $i; }/" >part$i.c; done
printf 'all: part1.o part2.o part3.o part4.o\n%%.o: %%.c\n\t(cat $<; sleep 2) | tcc -c -o $@ -\n' >Makefile; chown -R dan .`

// memoryLoads each start a program, load it, and leave it running.
var memoryLoads = []struct{ name, user, setUp, run, want, stop string }{
	{
		"PostgreSQL", "postgres",
		"systemctl start postgresql@$PGVERSION-main; cd /; sudo -u postgres /usr/lib/postgresql/$PGVERSION/bin/pgbench -q -i -I dtGp; systemctl stop postgresql@$PGVERSION-main",
		`systemctl start postgresql@$PGVERSION-main; cd /; echo 'select sum(abalance) from pgbench_accounts where aid % 50 = 0 \; select pg_sleep(0.5)' >/tmp/query
			sudo -u postgres /usr/lib/postgresql/$PGVERSION/bin/pgbench -n -f /tmp/query -c 4 -t 2 | grep -o 'processed: .*'`,
		"processed: 8/8", "systemctl stop postgresql@$PGVERSION-main",
	},
	{
		"nginx", "www-data",
		`head -c 4000000 /dev/urandom | base64 >/var/www/html/large.html; echo 'gzip_buffers 8 256k; output_buffers 2 2m;' >/etc/nginx/conf.d/test.conf`,
		`systemctl start nginx; curl -s -Z --parallel-immediate --compressed -o '/tmp/page#1' -w '%{http_code}\n' 'http://127.0.0.1/large.html?[1-4]' | uniq -c`,
		"4 200", "systemctl stop nginx",
	},
	{
		"make -j", "dan", setUpBuild,
		"cd /tmp/build; rm -f *.o; setpriv --reuid dan --regid dan --clear-groups make -s -j4; ls *.o | wc -l", "4", "pkill -KILL -U dan || true",
	},
}

//guest:also trixie
//guest:soak server
func TestServerSoftwareIsLimitedByTheMemoryThatItUses(t *testing.T) {
	useServer(t)
	configure(t, guest.Setup{Limits: "user:eve:memoryuse:deny=64m\nuser:eve:memoryuse:sigkill=64m"})
	guest.Start(t, guest.As(4004, "sh", "-c", "while sleep 1; do seq 20000 | sort -r >/dev/null && echo ok || echo failed; done >/tmp/bystander 2>&1"))
	matches := func(uid int) string {
		return fmt.Sprintf(`curl -s 127.0.0.1:9742/metrics | grep -c '^corral_rule_matches_total.*"user:%d:.* [1-9]' || true`, uid)
	}
	for _, load := range memoryLoads {
		t.Run(load.name, func(t *testing.T) {
			uid, _ := strconv.Atoi(sh(t, "id -u "+load.user))
			t.Cleanup(func() { sh(t, fmt.Sprintf("rctl -r user:%d || true; %s", uid, load.stop)) })
			sh(t, load.setUp)
			peak := peakWhile(uid, func() { want(t, sh(t, load.run), load.want) })
			sh(t, load.stop)
			t.Logf("the real use is %.1f MiB", float64(peak)/(1<<20))

			sh(t, fmt.Sprintf("rctl -a user:%d:memoryuse:deny=%d user:%[1]d:memoryuse:sigkill=%[2]d", uid, peak*3/2))
			want(t, sh(t, load.run), load.want)
			want(t, sh(t, matches(uid)), "0")
			sh(t, load.stop)

			sh(t, fmt.Sprintf("rctl -r user:%d; rctl -a user:%[1]d:memoryuse:deny=%d", uid, peak/2))
			limited := exec.Command("sh", "-c", load.run)
			guest.Must(t, limited.Start())
			waitOutput(t, matches(uid), "1")
			sh(t, fmt.Sprintf("rctl -r user:%d", uid))
			_ = limited.Wait()
		})
	}
	if seen := slices.Compact(strings.Fields(guest.Read(t, "/tmp/bystander"))); !slices.Equal(seen, []string{"ok"}) || sh(t, matches(4004)) != "0" {
		t.Errorf("the second user saw %q", seen)
	}
}

func peakWhile(uid int, work func()) int {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	found := make(chan int, 1)
	go func() {
		peak := 0
		for ; ctx.Err() == nil; time.Sleep(300 * time.Millisecond) {
			peak = max(peak, pagesInUse(uid))
		}
		found <- peak
	}()
	work()
	stop()
	return <-found
}
