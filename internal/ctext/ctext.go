// Package ctext reads and fills the character arrays of BPF maps.
package ctext

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

func bytesOf(array []int8) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(array))), len(array))
}

// String returns the text before the first zero.
func String(array []int8) string { return unix.ByteSliceToString(bytesOf(array)) }

// Fill copies as much of the text as fits into a zeroed array.
func Fill(array []int8, text string) { copy(bytesOf(array), text) }

// FillTerminated is Fill that leaves the last byte zero.
func FillTerminated(array []int8, text string) { Fill(array[:len(array)-1], text) }
