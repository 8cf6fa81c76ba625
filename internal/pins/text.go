package pins

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

func bytesOf(array []int8) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(array))), len(array))
}

// Text returns the text before the first zero.
func Text(array []int8) string { return unix.ByteSliceToString(bytesOf(array)) }

// FillText copies as much of the text as fits into a zeroed array.
func FillText(array []int8, text string) { copy(bytesOf(array), text) }

// FillTerminatedText is FillText that leaves the last byte zero.
func FillTerminatedText(array []int8, text string) { FillText(array[:len(array)-1], text) }
