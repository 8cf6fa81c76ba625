package rctl

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"corral/rules/source"
)

// Each suffix is 1024 times the one before it.
const suffixes = "BKMGTPE"

// timeSyntax leaves 1k and the like to ParseSize.
var timeSyntax = regexp.MustCompile(`^(?i)([0-9.]+[dhms])+$`)

// parseAmount takes a filter whose resource, if it has one, is set.
func (f *Filter) parseAmount(text string) (amount uint64, err error) {
	number, isNegative := strings.CutPrefix(text, "-")
	if !isNegative {
		number = strings.TrimPrefix(text, "+")
	}
	percent, isPercent := strings.CutSuffix(number, "%")
	switch unit := f.resource.Unit(); {
	case f.hasResource && unit == Seconds && timeSyntax.MatchString(number):
		amount, err = parseSeconds(number)
	case !isPercent:
		if amount, err = source.ParseSize(number); errors.Is(err, source.ErrNotASize) && f.hasResource && unit == Seconds {
			err = errNotATime
		}
	case f.hasResource && unit == Percent:
		if amount, err = strconv.ParseUint(percent, 10, 64); err != nil {
			err = errors.New("pcpu is a whole percentage of one core")
		}
	case f.hasResource && (f.resource.Is(Paged|Mapped) || f.resource == ShmSize):
		amount, err = source.ParseShare(number, f.resource == SwapUse)
	default:
		err = errors.New("only pcpu, memory and swap take a percentage")
	}
	switch {
	case err != nil:
		return 0, Refuse(Malformed, "invalid numeric value '%s': %v", text, err)
	case isNegative && amount != 0:
		return 0, Refuse(OutOfRange, "an amount cannot be negative")
	case amount > math.MaxInt64:
		return 0, Refuse(OutOfRange, "an amount is at most %d", math.MaxInt64)
	}
	return amount, nil
}

var errNotATime = errors.New("expected whole seconds, or a time such as 90s, 30m, 1h30m or 2d")

func parseSeconds(text string) (uint64, error) {
	length, err := parseTime(strings.ToLower(text))
	if err != nil || length%time.Second != 0 {
		return 0, errNotATime
	}
	return uint64(length / time.Second), nil
}

func parseTime(text string) (time.Duration, error) {
	days, rest, hasDays := strings.Cut(text, "d")
	if !hasDays {
		return time.ParseDuration(text)
	}
	count, err := strconv.ParseFloat(days, 64)
	if err != nil {
		return 0, err
	}
	return time.ParseDuration(strconv.FormatFloat(24*count, 'f', -1, 64) + "h" + rest)
}

// ParseDuration takes a positive duration of Go's, which may begin with days.
func ParseDuration(text string) (time.Duration, error) {
	length, err := parseTime(text)
	if err != nil || length <= 0 {
		return 0, errors.New("a time is more than 0 and has a unit, as in 90s, 30m, 1h30m or 2d")
	}
	return length, nil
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
