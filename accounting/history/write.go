package history

import (
	"cmp"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"go.etcd.io/bbolt"

	"corral/rules/rctl"
)

// Default lacks only its Path.
var Default = Store{Keep: 14 * 24 * time.Hour, Size: 150 << 20}

// MinSize is the least Size.
const MinSize = 1 << 20

// So many minutes are kept beside their hours: fewer while the size asks for that, but no fewer while any hour can go.
const mostMinutes, leastMinutes = 3 * 24 * 60, 60

// Store is the file, and how much it keeps. The zero value is none.
type Store struct {
	Path string
	Keep time.Duration
	Size uint64
}

func (s Store) damagedPath() string { return s.Path + ".damaged" }

// Add merges minutes into the file, all or none. It sets a damaged one aside, and begins another.
func (s Store) Add(minutes []*Period) error {
	if err := os.MkdirAll(filepath.Dir(s.Path), 0o755); err != nil {
		return err
	}
	add := func(db *bbolt.DB) error { return db.Update(func(tx *bbolt.Tx) error { return s.add(tx, minutes) }) }
	err := withFile(s.Path, false, add)
	if errors.Is(err, errDamaged) {
		if err = os.Rename(s.Path, s.damagedPath()); err == nil {
			err = withFile(s.Path, false, add)
		}
	}
	return err
}

func (s Store) add(tx *bbolt.Tx, minutes []*Period) error {
	index, err := readIndex(tx)
	if err != nil {
		return err
	}
	format, err := tx.CreateBucketIfNotExists(formatBucket)
	if err != nil {
		return err
	}
	listings, err := tx.CreateBucketIfNotExists(indexBucket)
	if err = errors.Join(err, format.Put(versionKey, []byte(formatVersion))); err != nil {
		return err
	}
	for _, minute := range minutes {
		for _, length := range []time.Duration{time.Minute, time.Hour} {
			at := placeOf(minute.Start, length)
			if index[at], err = merge(tx, at, index[at], minute); err != nil {
				return err
			}
		}
	}
	for _, at := range s.surplus(index) {
		if err := listings.Delete(bigEndian(at)); err != nil {
			return err
		}
		// It can only be missing.
		_ = tx.DeleteBucket(bigEndian(at))
	}
	return nil
}

func merge(tx *bbolt.Tx, at place, l listing, minute *Period) (listing, error) {
	period, err := decode(at, readRecord(tx, at))
	if err != nil {
		period, l = &Period{at.start(), at.length(), 0, map[rctl.Subject]*Entry{}}, listing{}
	}
	period.add(minute)
	data, err := encode(period)
	if err != nil {
		return l, err
	}
	bucket, err := tx.CreateBucketIfNotExists(bigEndian(at))
	if err != nil {
		return l, err
	}
	listings := tx.Bucket(indexBucket)
	l.Sequence, err = listings.NextSequence()
	l.Bytes, l.Minutes = uint64(len(data)), l.Minutes|1<<(minute.Start.Sub(at.start())/time.Minute)
	return l, errors.Join(err, bucket.Put(recordKey, data), listings.Put(bigEndian(at), bigEndian(l)))
}

// surplus goes by the order of writing and not by dates, so that a step of the clock drops nothing.
func (s Store) surplus(index map[place]listing) (drop []place) {
	// With its listing, and the rest of its last page.
	roomOf := func(at place) uint64 { return index[at].Bytes + min(index[at].Bytes, uint64(os.Getpagesize())) + 256 }
	var minutes, hours []place
	var room uint64
	for _, at := range slices.SortedFunc(maps.Keys(index), func(a, b place) int { return cmp.Compare(index[a].Sequence, index[b].Sequence) }) {
		if room += roomOf(at); at.length() == time.Minute {
			minutes = append(minutes, at)
		} else {
			hours = append(hours, at)
		}
	}
	trim := func(places *[]place, most, least int) {
		// A quarter is for the pages that are free.
		for ; len(*places) > most || len(*places) > least && room > s.Size/4*3; *places = (*places)[1:] {
			drop, room = append(drop, (*places)[0]), room-roomOf((*places)[0])
		}
	}
	trim(&hours, int(s.Keep/time.Hour)+1, len(hours))
	trim(&minutes, min(int(s.Keep/time.Minute)+1, mostMinutes), leastMinutes)
	trim(&hours, len(hours), 1)
	trim(&minutes, len(minutes), 1)
	return drop
}

// shrink copies a file that is over its size, since bbolt never gives pages back.
func (s Store) shrink() error {
	if info, err := os.Stat(s.Path); err != nil || uint64(info.Size()) <= s.Size {
		return err
	}
	smaller := s.Path + ".new"
	_ = os.Remove(smaller)
	defer os.Remove(smaller)
	err := withFile(s.Path, true, func(from *bbolt.DB) error {
		return withFile(smaller, false, func(to *bbolt.DB) error { return bbolt.Compact(to, from, 4*MinSize) })
	})
	if err != nil {
		return err
	}
	return os.Rename(smaller, s.Path)
}
