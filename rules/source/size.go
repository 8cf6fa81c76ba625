package source

import (
	"errors"
	"math/big"
	"os"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"
)

// The errors of ParseSize.
var (
	ErrNotASize = errors.New("expected a number, with k, m, g, t, p or e after it if you like")
	ErrOctal    = errors.New("a leading 0 means octal")
	ErrTooLarge = errors.New("it does not fit in 64 bits")
)

// An integer is in C notation, as the kernel and expand_number(3) read it.
var sizeSyntax = regexp.MustCompile(`^(?i)(0x[[:xdigit:]]+|[0-9]+|[0-9]*\.[0-9]+)(?:([kmgtpe])i?)?b?$`)

// ParseSize reads 4096, 0x10, 1.5g, 2GiB and the like. Every suffix is a power of 1024.
func ParseSize(text string) (uint64, error) {
	parts := sizeSyntax.FindStringSubmatch(text)
	if parts == nil || parts[2] == "" && strings.Contains(text, ".") {
		return 0, ErrNotASize
	}
	number, isValid := new(big.Rat).SetString(parts[1])
	if !strings.Contains(text, ".") {
		var whole *big.Int
		if whole, isValid = new(big.Int).SetString(parts[1], 0); isValid {
			number.SetInt(whole)
		}
	}
	if !isValid {
		return 0, ErrOctal
	}
	size := new(big.Int).Lsh(number.Num(), uint(10*strings.Index("bkmgtpe", strings.ToLower(parts[2]))))
	if !size.Div(size, number.Denom()).IsUint64() {
		return 0, ErrTooLarge
	}
	return size.Uint64(), nil
}

var percentSyntax = regexp.MustCompile(`^[0-9]{1,6}(\.[0-9]+)?%$`)

// ParseShare reads 25% as that part of this machine's memory, or of its swap, in whole pages.
func ParseShare(text string, ofSwap bool) (uint64, error) {
	if !percentSyntax.MatchString(text) {
		return 0, errors.New("expected a percentage such as 25%")
	}
	var machine unix.Sysinfo_t
	err := unix.Sysinfo(&machine)
	whole, page := machine.Totalram, uint64(os.Getpagesize())
	if ofSwap {
		whole = machine.Totalswap
	}
	percent, _ := new(big.Rat).SetString(strings.TrimSuffix(text, "%"))
	share, _ := percent.Float64()
	return uint64(share*float64(whole*uint64(machine.Unit))/100) / page * page, err
}
