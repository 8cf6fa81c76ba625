package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"time"

	"corral/internal/proc"
)

func init() { sections["footprint"] = footprint }

const (
	settleTime = 2 * time.Second
	// idleTime holds two scrapes.
	idleTime = 10 * time.Second
)

// unscraped are flags that put the daemon where Prometheus does not look.
var unscraped = []string{"--web.listen-address", "127.0.0.1:0"}

type use struct {
	cpuPercent, residentMB, mapsMB samples
}

func (u *use) showMemory() string {
	return fmt.Sprintf("%s MB: %s and %s", number(u.residentMB.median()+u.mapsMB.median()), u.residentMB.show(""), u.mapsMB.show(""))
}

func footprint(b *bench) error {
	var theirs, alone, idle, scraped, warm use
	for range b.runs {
		err := errors.Join(
			b.watchIdle(peer, &theirs), b.watchIdle(classifying, &alone),
			b.watchIdle(corralWith(limits, unscraped...), &idle), b.watchIdle(corral, &scraped),
			b.watchIdle(corralWith(limits, append(unscraped, "--warm", "always")...), &warm),
		)
		if err != nil {
			return err
		}
	}
	heading("Measure", peer.name, corral.name)
	row("Daemon CPU, idle with no sampled rule", theirs.cpuPercent.show("%"), idle.cpuPercent.show("%"))
	row("The same, scraped every 5 s", "", scraped.cpuPercent.show("%"))
	row("Daemon CPU with the lock warm", "", warm.cpuPercent.show("%"))
	row("Resident memory and maps, classification only", theirs.residentMB.show(" MB"), alone.showMemory())
	row("The same with accounting, scraped", "", scraped.showMemory())
	return nil
}

func (b *bench) watchIdle(c contender, into *use) error {
	return b.with(c, usual, func(d running) error {
		time.Sleep(settleTime)
		before := cpuTime(d.pid)
		time.Sleep(idleTime)
		into.cpuPercent = append(into.cpuPercent, 100*float64(cpuTime(d.pid)-before)/float64(idleTime))
		return into.addMemory(d.pid)
	})
}

var mapInfo = regexp.MustCompile(`(?s)memlock:\s+(\d+).*map_id:\s+(\d+)`)

func (u *use) addMemory(pid int) error {
	status, statusErr := proc.ReadStatus(pid)
	descriptors, globErr := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", pid))
	bytesByMap := map[string]float64{}
	for _, path := range descriptors {
		info, _ := os.ReadFile(path)
		if found := mapInfo.FindSubmatch(info); found != nil {
			bytesByMap[string(found[2])], _ = strconv.ParseFloat(string(found[1]), 64)
		}
	}
	total := 0.0
	for _, size := range bytesByMap {
		total += size
	}
	u.residentMB, u.mapsMB = append(u.residentMB, float64(status.VmRSS)/1e6), append(u.mapsMB, total/1e6)
	return errors.Join(statusErr, globErr)
}
