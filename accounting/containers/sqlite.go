package containers

import (
	"bytes"
	"encoding/binary"
	"io"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// readSQLite returns the JSON that ends each row which begins with one of the ids. A whole SQLite would add
// megabytes to each start of cgexec, for this one lookup. The format is at sqlite.org/fileformat.html.
func readSQLite(file string, ids []string) (texts [][]byte) {
	data := readShared(file)
	// A damaged file points outside itself.
	defer func() { _ = recover() }()
	size := int(binary.BigEndian.Uint16(data[16:]))
	if size == 1 {
		size = 1 << 16
	}
	usable := size - int(data[20])
	page := func(number uint32) []byte { return data[int(number-1)*size:][:usable] }
	visited := map[uint32]bool{}
	var walk func(number uint32, see func(cell []byte))
	walk = func(number uint32, see func(cell []byte)) {
		const interior, fileHeader = 5, 100
		header := page(number)
		if number == 1 {
			header = header[fileHeader:]
		}
		if visited[number] {
			return
		}
		visited[number] = true
		cells := header[8:]
		if header[0] == interior {
			cells = header[12:]
			walk(binary.BigEndian.Uint32(header[8:]), see)
		}
		for i := range int(binary.BigEndian.Uint16(header[3:])) {
			if cell := page(number)[binary.BigEndian.Uint16(cells[2*i:]):]; header[0] == interior {
				walk(binary.BigEndian.Uint32(cell), see)
			} else {
				see(cell)
			}
		}
	}
	// values returns those of a row, run together.
	values := func(cell []byte) []byte {
		length, cell := varint(cell)
		_, cell = varint(cell)
		local, most, least := length, usable-35, (usable-12)*32/255-23
		if length > most {
			if local = least + (length-least)%(usable-4); local > most {
				local = least
			}
		}
		row := slices.Clone(cell[:local])
		for next := cell[local:]; len(row) < min(length, len(data)); row = append(row, next[4:]...) {
			next = page(binary.BigEndian.Uint32(next))
		}
		types, _ := varint(row)
		return row[types:length]
	}
	walk(1, func(cell []byte) {
		// The schema has a type, two names, the root page and a statement.
		const table = "ContainerConfig"
		rest, found := bytes.CutPrefix(values(cell), []byte("table"+table+table))
		if !found {
			return
		}
		var root uint32
		for _, b := range rest[:bytes.Index(rest, []byte("CREATE"))] {
			root = root<<8 | uint32(b)
		}
		walk(root, func(cell []byte) {
			if row := values(cell); slices.Contains(ids, string(row[:len(ids[0])])) {
				texts = append(texts, row[bytes.IndexByte(row, '{'):])
			}
		})
	})
	return texts
}

func varint(data []byte) (value int, rest []byte) {
	for ; data[0] >= 0x80; data = data[1:] {
		value = value<<7 | int(data[0]&0x7f)
	}
	return value<<7 | int(data[0]), data[1:]
}

// readShared reads a database under the lock of one of its readers.
func readShared(file string) []byte {
	const firstShared, sharedBytes = 1<<30 + 2, 510
	opened, err := os.Open(file)
	if err != nil {
		return nil
	}
	defer opened.Close()
	lock := unix.Flock_t{Type: unix.F_RDLCK, Start: firstShared, Len: sharedBytes}
	for end := time.Now().Add(lockPatience); unix.FcntlFlock(opened.Fd(), unix.F_OFD_SETLK, &lock) != nil; time.Sleep(time.Millisecond) {
		if time.Now().After(end) {
			return nil
		}
	}
	data, _ := io.ReadAll(opened)
	return data
}
