package proc

import (
	"os"
	"reflect"
	"testing"
)

func TestStatus(t *testing.T) {
	got := parseStatus("Name:\tx\\nUid:\t0\nTgid:\t7\nPPid:\t1\nUid:\t1\t2\t3\t4294967294\nGid:\t5\t6\t7\t8\nGroups:\t20 30 \nNSpid:\t9\t2\n" +
		"VmRSS:\t     12 kB\nRssFile:\t       4 kB\nRssShmem:\t       1 kB\nSigPnd:\t0000000000000002\nShdPnd:\t0000000000004000\nNoNewPrivs:\t1\n")
	want := Status{
		TGID: 7, PPID: 1, UIDs: [4]uint32{1, 2, 3, 4294967294}, GIDs: [4]uint32{5, 6, 7, 8}, Groups: []uint32{20, 30}, NSPIDs: []uint32{9, 2},
		NoNewPrivs: true, PendingSignals: 0x4002, VmRSS: 12 << 10, RssFile: 4 << 10, RssShmem: 1 << 10,
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
	if own, err := ReadStatus(os.Getpid()); err != nil || own.PPID != os.Getppid() || int(own.UIDs[1]) != os.Geteuid() || own.VmRSS == 0 {
		t.Errorf("this process is %+v, %v", own, err)
	}
}
