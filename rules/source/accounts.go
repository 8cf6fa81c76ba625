package source

import "errors"

// IsUnknownAccount reports whether a lookup worked and found no such account.
func IsUnknownAccount(err error) bool {
	var unknown interface{ UnknownAccount() }
	return errors.As(err, &unknown)
}
