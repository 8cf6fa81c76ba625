package pins

import (
	"bufio"
	"errors"
	"io"
	"unsafe"

	"golang.org/x/sys/unix"
)

// iteratorBuffer is the most that the kernel hands over in one read.
const iteratorBuffer = 32 << 10

// ReadIterator runs an iterator to its end, and shows each record to visit, which may be nil.
func ReadIterator[Record any](output io.Reader, visit func(*Record)) error {
	reader := bufio.NewReaderSize(retryingReader{output}, iteratorBuffer)
	for record := new(Record); ; {
		_, err := io.ReadFull(reader, unsafe.Slice((*byte)(unsafe.Pointer(record)), unsafe.Sizeof(*record)))
		if err == io.EOF {
			return nil
		}
		if err != nil {
			return err
		}
		if visit != nil {
			visit(record)
		}
	}
}

// retryingReader reads on when an iterator has met a million objects and written nothing.
type retryingReader struct{ io.Reader }

func (r retryingReader) Read(buffer []byte) (int, error) {
	for {
		if n, err := r.Reader.Read(buffer); !errors.Is(err, unix.EAGAIN) {
			return n, err
		}
	}
}
