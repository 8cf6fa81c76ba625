package history

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"corral/internal/control"
)

// The file is a bbolt database. The bucket "index" has a listing for each period, under its place. Each record is
// alone in a bucket named by its place too, since bbolt rewrites all the values that share a page.

const formatVersion = "1"

var (
	formatBucket, indexBucket = []byte("format"), []byte("index")
	versionKey, recordKey     = []byte("version"), []byte("record")
)

// lockPatience is how long a writer and a reader wait for each other. Neither keeps the file open.
const lockPatience = 5 * time.Second

var errDamaged = errors.New("the file is damaged")

// PathFor returns the file of the daemon with that state directory. Only the usual one is lost at a reboot.
func PathFor(stateDir string) string {
	if filepath.Clean(stateDir) == control.DefaultStateDir {
		stateDir = "/var/lib/corral"
	}
	return filepath.Join(stateDir, "history.db")
}

// place is a period's start and length, in seconds.
type place struct{ Start, Length int64 }

func placeOf(at time.Time, length time.Duration) place {
	return place{at.Truncate(length).Unix(), int64(length.Seconds())}
}

func (p place) start() time.Time      { return time.Unix(p.Start, 0) }
func (p place) length() time.Duration { return time.Duration(p.Length) * time.Second }

func bigEndian[T place | listing](value T) []byte {
	data, _ := binary.Append(nil, binary.BigEndian, value)
	return data
}

// listing is what the index has of a period.
type listing struct {
	// Sequence grows with each write, whatever the clock does.
	Sequence, Bytes uint64
	// Minutes has a bit for each of an hour that was watched.
	Minutes uint64
}

func readIndex(tx *bbolt.Tx) (map[place]listing, error) {
	index := map[place]listing{}
	format, bucket := tx.Bucket(formatBucket), tx.Bucket(indexBucket)
	if first, _ := tx.Cursor().First(); first == nil {
		return index, nil
	} else if format == nil || format.Get(versionKey) == nil {
		return nil, errDamaged
	} else if version := string(format.Get(versionKey)); version != formatVersion {
		return nil, fmt.Errorf("it has format %q, from a later Corral", version)
	} else if bucket == nil {
		return nil, errDamaged
	}
	return index, bucket.ForEach(func(key, value []byte) error {
		var at place
		var l listing
		_, keyErr := binary.Decode(key, binary.BigEndian, &at)
		if _, err := binary.Decode(value, binary.BigEndian, &l); keyErr != nil || err != nil {
			return errDamaged
		}
		index[at] = l
		return nil
	})
}

// readRecord returns nil for one that is missing.
func readRecord(tx *bbolt.Tx, at place) []byte {
	if bucket := tx.Bucket(bigEndian(at)); bucket != nil {
		return bytes.Clone(bucket.Get(recordKey))
	}
	return nil
}

// withFile turns what bbolt does on a damaged file into errDamaged: it panics, or reads past the end of its mapping.
func withFile(path string, readOnly bool, use func(*bbolt.DB) error) (err error) {
	var file *os.File
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			// Close could wait for a lock that the panic has left taken.
			_ = syscall.Flock(int(file.Fd()), syscall.LOCK_UN)
			_ = file.Close()
			err = fmt.Errorf("%w: %v", errDamaged, cause)
		}
	}()
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{
		ReadOnly: readOnly, Timeout: lockPatience,
		OpenFile: func(name string, flags int, mode os.FileMode) (_ *os.File, err error) {
			file, err = os.OpenFile(name, flags, mode)
			return file, err
		},
	})
	if errors.Is(err, bolterrors.ErrTimeout) {
		return errors.New("another process keeps it locked")
	} else if errors.As(err, new(syscall.Errno)) {
		return err
	} else if err != nil {
		return fmt.Errorf("%w: %w", errDamaged, err)
	}
	db.AllocSize = MinSize / 8
	return errors.Join(use(db), db.Close())
}
