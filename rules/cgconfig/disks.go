package cgconfig

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// diskNumber returns MAJOR:MINOR for that, for a block device, or for any file on one.
func diskNumber(disk string) (string, error) {
	if major, minor, _ := strings.Cut(disk, ":"); isDigits(major) && isDigits(minor) {
		return disk, nil
	}
	if !strings.HasPrefix(disk, "/") {
		return "", fmt.Errorf("expected a disk as a path or as MAJOR:MINOR, found %q", disk)
	}
	var stat unix.Stat_t
	if err := unix.Stat(disk, &stat); err != nil {
		return "", fmt.Errorf("the disk %q: %w", disk, err)
	}
	device := stat.Dev
	if stat.Mode&unix.S_IFMT == unix.S_IFBLK {
		device = stat.Rdev
	}
	number := fmt.Sprintf("%d:%d", unix.Major(device), unix.Minor(device))
	inSysfs := "/sys/dev/block/" + number
	if unix.Access(inSysfs, unix.F_OK) != nil {
		return "", fmt.Errorf("%q is not a disk, nor on a single one; name the device", disk)
	}
	if unix.Access(inSysfs+"/partition", unix.F_OK) != nil {
		return number, nil
	}
	// The kernel limits only whole disks.
	whole, err := os.ReadFile(inSysfs + "/../dev")
	return strings.TrimSpace(string(whole)), err
}
