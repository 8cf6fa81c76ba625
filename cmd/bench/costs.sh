# Runs in a guest, for costs.go. Each workload is in its user's slice.
set -e
install "$(which operations)" /run/operations
printf '%s\n' ann:x:4001:4001::/:/bin/sh ben:x:4002:4002::/:/bin/sh >>/etc/passwd
printf '%s\n' ann:x:4001: ben:x:4002: students:x:4200:ann >>/etc/group

count() {
	sleep 1
	systemd-run --quiet --scope --slice "user-$(id -u "$2").slice" "${@:3}" setpriv --reuid "$2" --regid "$2" --init-groups /run/operations "$1"
}
load() {
	cat >/etc/rctl.conf
	corral reload 2>/dev/null
}

count none ann >/dev/null
count none ann
count controllers ann -p TasksMax=500 -p MemoryMax=1G -p CPUQuota=400% -p 'IOWriteBandwidthMax=/dev/vda 50G' prlimit --nofile=9000 --as=$((8 << 30))

corral run --log.level error &
until corral status >/dev/null 2>&1; do sleep 1; done
load <packaging/examples/login-node/rctl.conf
count login-node ann
sed 's/^user:[^:]*/user:ann/' packaging/examples/ci-host/rctl.conf | load
count ci-host ann
printf 'user:ann:%s\n' maxproc:deny=500 openfiles:deny=9000 memoryuse:deny=1g vmemoryuse:deny=8g pcpu:deny=400 writebps:throttle=50g | load
count own ann
count others ben
mkdir "/sys/fs/cgroup/$(printf %064d 0)"
count containers ben

corral unload 2>/dev/null
count none ann
