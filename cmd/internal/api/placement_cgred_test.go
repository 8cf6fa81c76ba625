package api

import (
	"bytes"
	"encoding/binary"
	"testing"
	"testing/iotest"

	"corral/loader"
)

func FuzzCgredRequest(f *testing.F) {
	for _, flag := range []uint32{0, 1, 2, 3, 1 << 31} {
		f.Add(binary.NativeEndian.AppendUint32(binary.NativeEndian.AppendUint32(nil, 4242), flag))
	}
	f.Add([]byte("short"))
	degrees := []loader.Stickiness{loader.StickySelf, loader.StickyDescendants, loader.NotSticky}
	f.Fuzz(func(t *testing.T, sent []byte) {
		// libcgroup writes the pid and the flag apart, so a request may come in pieces.
		pid, degree, err := readCgredRequest(iotest.OneByteReader(bytes.NewReader(sent)))
		if valid := len(sent) >= 8 && binary.NativeEndian.Uint32(sent[4:]) <= 2; valid != (err == nil) {
			t.Fatalf("% x: error %v", sent, err)
		}
		if err == nil && (pid != int(int32(binary.NativeEndian.Uint32(sent))) || degree != degrees[binary.NativeEndian.Uint32(sent[4:])]) {
			t.Fatalf("% x was read as pid %d, degree %v", sent, pid, degree)
		}
	})
}
