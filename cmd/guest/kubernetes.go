package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// fetchKubernetes returns a directory with Kubernetes, etcd and helm from conda-forge, and Debian's containerd and runc.
// Debian 12's containerd has no NRI, and Debian 13's runc needs a newer C library.
func (s *session) fetchKubernetes(ctx context.Context) (string, error) {
	dir, err := s.cached("kubernetes", func(dir string) error {
		a, err := openArchive(ctx, dir, "amd64", "bookworm", "trixie")
		if err == nil {
			err = a.unpack(ctx, "download", "containerd/trixie", "runc/bookworm")
		}
		if err == nil {
			_, err = output(ctx, dir, "micromamba", "create", "-qy", "-p", filepath.Join(dir, "conda"), "-c", "conda-forge",
				"kubernetes-server=1.34", "kubernetes-node=1.34", "kubernetes-client=1.34", "kubernetes-helm", "etcd")
		}
		if err == nil {
			_, err = output(ctx, dir, "sh", "-ec", `ln -sf "$PWD"/conda/bin/* "$PWD"/usr/sbin/runc usr/bin/`)
		}
		return err
	})
	return filepath.Join(dir, "usr/bin"), err
}

// controlPlane runs on the host's loopback: emulated, it would take most of the node's time. Its certificate and
// kubeconfig are in the job's directory.
const controlPlane = `
cd "$1"; port=$2 store=http://127.0.0.1:$3 token=$(openssl rand -hex 16)
trap 'kill -9 $(jobs -p)' EXIT; exec 3>&1 >&2
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out certificate -subj /CN=test -addext subjectAltName=IP:127.0.0.1,IP:` + apiAddress + `
echo "$token,admin,admin,system:masters" >tokens
configure() {
	echo "{apiVersion: v1, kind: Config, current-context: test, contexts: [{name: test, context: {cluster: test, user: test}}],
	  users: [{name: test, user: {token: '$token'}}], clusters: [{name: test, cluster: {server: 'https://$1', certificate-authority: certificate}}]}"
}
configure ` + apiAddress + ` >kubeconfig; configure "127.0.0.1:$port" >own
etcd --data-dir etcd --listen-client-urls "$store" --advertise-client-urls "$store" --listen-peer-urls "http://127.0.0.1:$4" &
kube-apiserver --etcd-servers "$store" --bind-address 127.0.0.1 --secure-port "$port" --advertise-address ` + apiAddress + ` --endpoint-reconciler-type none \
	--tls-cert-file certificate --tls-private-key-file key --token-auth-file tokens --authorization-mode RBAC --allow-privileged \
	--service-account-issuer test --service-account-key-file certificate --service-account-signing-key-file key --service-cluster-ip-range ` + nodeNetwork + ` &
until kubectl --kubeconfig own get --raw /readyz; do kill -0 $!; sleep 1; done
kube-controller-manager --kubeconfig own --leader-elect=false --secure-port 0 --root-ca-file certificate --node-monitor-grace-period 10m &
kube-scheduler --kubeconfig own --leader-elect=false --secure-port 0 &
echo ready >&3; read -r
`

// The API server's is the first address of its services, so pods reach it with no proxy.
const nodeNetwork, apiAddress = "10.96.0.0/24", "10.96.0.1"

// startControlPlane returns QEMU's flags for a network that leads to it, and nowhere else.
func (s *session) startControlPlane(dir string) (flags []string, stop func(), err error) {
	words := []string{"-ec", controlPlane, "bash", dir}
	for range 3 {
		free, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, nil, err
		}
		words = append(words, strconv.Itoa(free.Addr().(*net.TCPAddr).Port))
		_ = free.Close()
	}
	var log strings.Builder
	command := exec.Command("bash", words...)
	command.Env, command.Stderr = append(os.Environ(), "PATH="+s.kubernetes+":"+os.Getenv("PATH")), &log
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	// It waits on its input.
	_, inputErr := command.StdinPipe()
	output, outputErr := command.StdoutPipe()
	if err := errors.Join(inputErr, outputErr, command.Start()); err != nil {
		return nil, nil, err
	}
	stop = func() { _ = command.Process.Signal(syscall.SIGTERM); _ = command.Wait() }
	if _, err := fmt.Fscan(output, new(string)); err != nil {
		stop()
		return nil, nil, fmt.Errorf("the control plane did not start:\n%s", &log)
	}
	network := "user,id=node,restrict=on,ipv6=off,net=" + nodeNetwork + ",guestfwd=tcp:" + apiAddress + ":443-cmd:busybox nc 127.0.0.1 " + words[4]
	// The card's boot ROM is in a package of its own.
	return []string{"-netdev", network, "-device", "virtio-net-pci,netdev=node,romfile="}, stop, nil
}
