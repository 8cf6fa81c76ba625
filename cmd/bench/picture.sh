# A busy login node, for a guest with systemd. Prints what `corral top` sends to a terminal.
set -eu
[ -n "${CORRAL_GUEST-}" ] || { echo "this runs only in a guest: use 'make picture'" >&2; exit 1; }
cd /

groupadd students
for user in ann ben cara; do useradd --groups students $user; done
cat >/etc/rctl.conf <<'RULES'
loginclass:students:maxproc:deny=40/user
user:ben:pcpu:deny=25
user:cara:memoryuse:deny=128m
jail:web.service:memoryuse:log=128m
RULES
systemd-run --quiet --service-type notify "$(command -v corral)" run

# job USER UNIT STEP has testdata/programs/consume.c take that step, and stay.
job() {
	mkfifo "/run/$2"
	exec {steps}<>"/run/$2"
	echo "$3" >&$steps
	systemd-run --quiet --uid "$1" --unit "$2" --property "StandardInput=file:/run/$2" "$(command -v consume)"
}
job ann build 'fork 50 0'
job cara analysis 'touch 106 1048576'
job www-data web 'touch 48 1048576'
job ben solver 'spin -1 1000'

sleep 15
(sleep 12; printf q) | TERM=xterm script --quiet --command 'stty cols 80 rows 17; corral top' /dev/null >/tmp/screen
echo "screen $(base64 --wrap 0 /tmp/screen)"
