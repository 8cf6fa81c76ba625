package history

import (
	"bytes"
	"compress/gzip"
	"encoding/gob"
	"io"
	"math"
	"math/bits"
	"time"

	"corral/rules/rctl"
)

// record is a Period as the store has it, in gob and gzip. The names of these fields are part of the format.
type record struct {
	Seconds float64
	Entries []recordEntry
}

type recordEntry struct {
	Kind                 uint8
	ID                   uint32
	Name                 string
	Total, Peak, Largest []uint16
	Commands             []recordCommand
	Hits                 map[string]uint64
	Cgroup, Image        string
}

type recordCommand struct {
	Name                               string
	Milliseconds, Memory, Bytes, Ended uint16
}

// keptCommands is how many a period has for each of CPU, memory and I/O.
var keptCommands = map[time.Duration]int{time.Minute: 5, time.Hour: 10}

// pack keeps eleven significant bits, so it is exact up to 2048, and within 0.05% beyond.
func pack(amount float64) uint16 {
	n := uint64(min(max(math.Round(amount), 0), 1<<63))
	shift := max(bits.Len64(n)-11, 0)
	return uint16(uint64(shift)<<10 + (n+1<<shift>>1)>>shift)
}

func unpack(packed uint16) float64 {
	if packed < 2048 {
		return float64(packed)
	}
	return math.Ldexp(float64(1024+packed%1024), int(packed/1024)-1)
}

func packAll(amounts *Amounts) []uint16 {
	packed := make([]uint16, len(amounts))
	for r, amount := range amounts {
		packed[r] = pack(amount)
	}
	return packed
}

func unpackAll(packed []uint16) (amounts Amounts) {
	for r := range min(len(packed), len(amounts)) {
		amounts[r] = unpack(packed[r])
	}
	return amounts
}

func encode(p *Period) ([]byte, error) {
	r := record{p.Seconds, make([]recordEntry, 0, len(p.Entries))}
	for subject, e := range p.Entries {
		entry := recordEntry{uint8(subject.Kind), subject.ID, subject.Name, packAll(&e.Total), packAll(&e.Peak), packAll(&e.Largest), nil, e.Hits, e.Cgroup, e.Image}
		for _, c := range e.topCommands(keptCommands[p.Length]) {
			entry.Commands = append(entry.Commands, recordCommand{c.Name, pack(1000 * c.CPUSeconds), pack(c.Memory), pack(c.IOBytes), pack(c.Ended)})
		}
		r.Entries = append(r.Entries, entry)
	}
	var data bytes.Buffer
	zipper, _ := gzip.NewWriterLevel(&data, gzip.BestSpeed)
	if err := gob.NewEncoder(zipper).Encode(r); err != nil {
		return nil, err
	}
	err := zipper.Close()
	return data.Bytes(), err
}

func decode(at place, data []byte) (*Period, error) {
	var r record
	unzipper, err := gzip.NewReader(bytes.NewReader(data))
	if err == nil {
		// To its end, where the checksum is.
		data, err = io.ReadAll(unzipper)
	}
	if err == nil {
		err = gob.NewDecoder(bytes.NewReader(data)).Decode(&r)
	}
	if err != nil {
		return nil, err
	}
	p := &Period{at.start(), at.length(), r.Seconds, make(map[rctl.Subject]*Entry, len(r.Entries))}
	for _, e := range r.Entries {
		entry := &Entry{unpackAll(e.Total), unpackAll(e.Peak), unpackAll(e.Largest), make(map[string]Command, len(e.Commands)), e.Hits, Origin{e.Cgroup, e.Image}}
		for _, c := range e.Commands {
			entry.Commands[c.Name] = Command{c.Name, unpack(c.Milliseconds) / 1000, unpack(c.Memory), unpack(c.Bytes), unpack(c.Ended)}
		}
		p.Entries[rctl.Subject{Kind: rctl.Kind(e.Kind), ID: e.ID, Name: e.Name}] = entry
	}
	return p, nil
}
