package cgconfig

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// AnyDevice is the * of a device number.
const AnyDevice = -1

// DeviceAccess is a set of the bits below, which are the kernel's.
type DeviceAccess uint8

// The ways to use a device.
const (
	DeviceMknod DeviceAccess = 1 << iota
	DeviceRead
	DeviceWrite
)

const accessLetters = "mrw"

// Device is a line of devices.list.
type Device struct {
	// Type is 'b' or 'c'; in a rule also 'a', for everything.
	Type   byte         `json:"type"`
	Major  int32        `json:"major"`
	Minor  int32        `json:"minor"`
	Access DeviceAccess `json:"access"`
}

// DevicePolicy is where a list of devices.allow and devices.deny lines ends up, in the kernel's
// terms. The zero value allows everything.
type DevicePolicy struct {
	DenyByDefault bool     `json:"deny,omitempty"`
	Exceptions    []Device `json:"exceptions,omitempty"`
}

func (d Device) String() string {
	show := func(n int32) string {
		if n == AnyDevice {
			return "*"
		}
		return strconv.Itoa(int(n))
	}
	access := ""
	for _, letter := range "rwm" {
		if d.Access&(1<<strings.IndexRune(accessLetters, letter)) != 0 {
			access += string(letter)
		}
	}
	return fmt.Sprintf("%c %s:%s %s", d.Type, show(d.Major), show(d.Minor), access)
}

// IsOpen reports whether the policy allows everything.
func (p DevicePolicy) IsOpen() bool { return !p.DenyByDefault && len(p.Exceptions) == 0 }

// Devices returns the policy that the settings add up to.
func Devices(settings []Setting) DevicePolicy {
	var policy DevicePolicy
	for _, s := range settings {
		if info, _ := describe(s.Key); info.syntax == deviceRule {
			rules, _ := parseDeviceRules(s)
			for _, rule := range rules {
				policy.apply(rule, s.Key == "devices.deny")
			}
		}
	}
	return policy
}

// apply follows the v1 controller: a rule changes only the exception with the very same numbers.
func (p *DevicePolicy) apply(rule Device, deny bool) {
	if rule.Type == 'a' {
		*p = DevicePolicy{DenyByDefault: deny}
		return
	}
	i := slices.IndexFunc(p.Exceptions, func(d Device) bool {
		return d.Type == rule.Type && d.Major == rule.Major && d.Minor == rule.Minor
	})
	switch adds := deny != p.DenyByDefault; {
	case adds && i < 0:
		p.Exceptions = append(p.Exceptions, rule)
	case adds:
		p.Exceptions[i].Access |= rule.Access
	case i >= 0:
		if p.Exceptions[i].Access &^= rule.Access; p.Exceptions[i].Access == 0 {
			p.Exceptions = slices.Delete(p.Exceptions, i, i+1)
		}
	}
}

var errDeviceRule = errors.New(`expected "a", or a device such as "c 1:3 rwm"`)

func parseDeviceRules(s Setting) ([]Device, error) {
	var rules []Device
	for line := range strings.Lines(s.Value) {
		switch words := strings.Fields(line); {
		case len(words) == 0:
		case words[0] == "a":
			rules = append(rules, Device{Type: 'a'})
		case len(words) == 3 && (words[0] == "b" || words[0] == "c") && strings.Trim(words[2], accessLetters) == "":
			rule := Device{Type: words[0][0]}
			major, minor, _ := strings.Cut(words[1], ":")
			if !parseDeviceNumber(major, &rule.Major) || !parseDeviceNumber(minor, &rule.Minor) {
				return nil, errDeviceRule
			}
			for _, letter := range words[2] {
				rule.Access |= 1 << strings.IndexRune(accessLetters, letter)
			}
			rules = append(rules, rule)
		default:
			return nil, errDeviceRule
		}
	}
	return rules, nil
}

func parseDeviceNumber(text string, number *int32) bool {
	n, err := strconv.ParseUint(text, 10, 31)
	if *number = int32(n); text == "*" {
		*number = AnyDevice
	}
	return err == nil || text == "*"
}
