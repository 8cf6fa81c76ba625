package rctl

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// Each suffix is 1024 times the one before it.
const suffixes = "BKMGTPE"

// An integer in C notation and a suffix, as expand_number(3) reads them.
var amountSyntax = regexp.MustCompile(`^([-+]?)(0[xX][[:xdigit:]]+|[0-9]+)(?:([kmgtpeKMGTPE])?[bB]?)$`)

func parseAmount(text string) (uint64, error) {
	parts := amountSyntax.FindStringSubmatch(text)
	if parts == nil {
		return 0, Refuse(Malformed, "invalid numeric value '%s': an amount is a whole number, with k, m, g, t, p or e after it if you like", text)
	}
	shift := 10 * strings.Index(suffixes, strings.ToUpper(parts[3]))
	number, err := strconv.ParseUint(parts[2], 0, 64)
	switch {
	case err != nil && parts[2][0] == '0' && strings.ContainsAny(parts[2], "89") && !strings.ContainsAny(parts[2], "xX"):
		return 0, Refuse(Malformed, "invalid numeric value '%s': a leading 0 means octal", text)
	case err != nil || number > math.MaxUint64>>shift:
		return 0, Refuse(Malformed, "invalid numeric value '%s': it does not fit in 64 bits", text)
	case parts[1] == "-" && number != 0:
		return 0, Refuse(OutOfRange, "an amount cannot be negative")
	case number<<shift > math.MaxInt64:
		return 0, Refuse(OutOfRange, "an amount is at most %d", math.MaxInt64)
	}
	return number << shift, nil
}

// checkRange keeps FreeBSD's bound on the resources that it holds in millionths.
func checkRange(resource Resource, amount uint64) error {
	const most = math.MaxInt64 / 1_000_000
	if unit := resource.Unit(); (unit == Seconds || unit == Percent) && amount > most {
		return Refuse(OutOfRange, "an amount of %s is at most %d", resource, most)
	}
	return nil
}

// Humanize formats an amount as `rctl -h` does: at most four digits, and a suffix.
func Humanize(amount uint64) string {
	if amount <= 9999 {
		return strconv.FormatUint(amount, 10)
	}
	scale, remainder := 0, uint64(0)
	for amount+(remainder+512)/1024 > 9999 {
		amount, remainder = amount/1024, amount%1024
		scale++
	}
	if tenths := amount*10 + (remainder*10+512)/1024; tenths < 100 {
		return fmt.Sprintf("%d.%d%c", tenths/10, tenths%10, suffixes[scale])
	}
	return fmt.Sprintf("%d%c", amount+(remainder+512)/1024, suffixes[scale])
}
