//go:build guest

package kubernetes

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"corral/internal/guest"
	"corral/internal/guest/job"
)

const (
	disk = "/mnt/node"
	// patience is for what passes through several of the node's programs, on one emulated CPU.
	patience = 4 * time.Minute
)

// node has the control plane that cmd/guest starts. Its pods have the host's network, and run testdata/programs/consume.c.
type node struct {
	// t lasts as long as the pods.
	t      *testing.T
	client *http.Client
	token  string
}

func sh(t *testing.T, script string) string {
	t.Helper()
	return strings.TrimSpace(guest.MustRun(t, "bash", "-ec", script))
}

func await(t *testing.T, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(500 * time.Millisecond) {
		if err := check(); err == nil {
			return
		} else if time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
}

const setUp = `
mkfs.ext4 -q /dev/vda; mkdir -p ` + disk + ` /etc/cni/net.d; mount /dev/vda ` + disk + `; cd ` + disk + `; mkdir pipes static
modprobe virtio_net; busybox ip address add 10.96.0.15/24 dev eth0; busybox ip link set eth0 up
echo '{"cniVersion": "1.0.0", "name": "unused", "plugins": [{"type": "loopback"}]}' >/etc/cni/net.d/unused.conflist
cat >kubelet.yaml <<END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
cgroupDriver: systemd
enableServer: false
authentication: {webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
syncFrequency: 10s
runtimeRequestTimeout: 4m
makeIPTablesUtilChains: false
localStorageCapacityIsolation: false
evictionHard: {memory.available: 1Mi}
imageGCHighThresholdPercent: 100
resolvConf: ""
staticPodPath: $PWD/static
END
cat >containerd.toml <<END
version = 2
root = "$PWD/containerd"
disabled_plugins = ["io.containerd.internal.v1.opt"]
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "test/sandbox:1"
disable_apparmor = true
[plugins."io.containerd.grpc.v1.cri".containerd.runtimes.runc]
runtime_type = "io.containerd.runc.v2"
options.SystemdCgroup = true
[plugins."io.containerd.nri.v1.nri"]
disable = false
plugin_registration_timeout = "60s"
plugin_request_timeout = "60s"
END

start() { systemd-run --quiet --unit "$1" -E PATH="$PATH" -E GOGC=400 -p Restart=on-failure -p WorkingDirectory="$PWD" "${@:2}"; }
start containerd -p Type=notify -p TimeoutStartSec=4min -p Delegate=yes -p KillMode=process "$(which containerd)" --config containerd.toml

mkdir images; cd images; tar -C "$(dirname "$(which consume)")" -cf layer.tar consume actor
for name in sandbox worker other; do
  printf '{"architecture":"amd64","os":"linux","config":{"Cmd":["/actor"],"Env":["IMAGE=%s"]},"rootfs":{"type":"layers","diff_ids":["sha256:%s"]}}' \
    $name "$(sha256sum <layer.tar | cut -d' ' -f1)" >$name.json
  echo '{"Config":"'$name.json'","RepoTags":["test/'$name':1"],"Layers":["layer.tar"]}'
done | paste -sd, | sed 's/.*/[&]/' >manifest.json
tar -c ./* | ctr -n k8s.io images import - >/dev/null
ctr -n k8s.io images import "$(dirname "$(which corral)")/../dist/corral-image.tar" >/dev/null
cd ..
# It finds out sooner that the API server is away.
start kubelet -E HTTP2_READ_IDLE_TIMEOUT_SECONDS=3 -E HTTP2_PING_TIMEOUT_SECONDS=7 "$(which kubelet)" --kubeconfig "$KUBECONFIG" --config kubelet.yaml --root-dir "$PWD/kubelet" --hostname-override node --node-ip 10.96.0.15 --housekeeping-interval 60s
`

func startNode(t *testing.T) *node {
	t.Setenv("PATH", os.Getenv("PATH")+":"+os.Getenv("CORRAL_KUBERNETES"))
	t.Setenv("KUBECONFIG", job.Dir+"/kubeconfig")
	t.Setenv("GOGC", "400")
	t.Cleanup(func() {
		if t.Failed() {
			logs, _ := exec.Command("sh", "-c", "tail -n 40 /var/log/pods/default_corral*/*/*; journalctl -u kubelet -u containerd | grep -v filesystem | tail -n 8 | cut -c1-300; corral status").CombinedOutput()
			t.Logf("%s", logs)
		}
	})
	sh(t, setUp)
	trusted := x509.NewCertPool()
	trusted.AppendCertsFromPEM([]byte(guest.Read(t, job.Dir+"/certificate")))
	token, _, _ := strings.Cut(guest.Read(t, job.Dir+"/tokens"), ",")
	n := &node{t, &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: trusted}}}, token}
	n.must(t, "GET", "/readyz", nil)
	return n
}

// call stands in for kubectl, which takes seconds to start here.
func (n *node) call(method, path string, body any) ([]byte, error) {
	text, _ := json.Marshal(body)
	if body == nil {
		text = nil
	}
	request, _ := http.NewRequest(method, "https://10.96.0.1"+path, bytes.NewReader(text))
	request.Header.Set("Authorization", "Bearer "+n.token)
	if request.Header.Set("Content-Type", "application/json"); method == "PATCH" {
		request.Header.Set("Content-Type", "application/merge-patch+json")
	}
	response, err := n.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if text, err = io.ReadAll(response.Body); response.StatusCode >= http.StatusMultipleChoices {
		err = fmt.Errorf("%s %s: %s", method, path, text)
	}
	return text, err
}

func (n *node) must(t *testing.T, method, path string, body any) []byte {
	t.Helper()
	text, err := n.call(method, path, body)
	guest.Must(t, err)
	return text
}

type object = map[string]any

type pod struct {
	*guest.Worker
	path string
	// cgroup is a pattern for its directory.
	cgroup string
}

// podSpec has a first step, which is waiting for the container when that starts.
type podSpec struct {
	namespace, name, image, limits string
	labels                         object
	step                           string
	count, size                    int64
}

func (s podSpec) prepare(t *testing.T) (*guest.Worker, object) {
	worker, arguments := guest.WorkerOnPipes(t, disk+"/pipes/"+s.name)
	worker.Begin(t, s.step, s.count, s.size)
	return worker, object{
		"apiVersion": "v1", "kind": "Pod",
		"metadata": object{"namespace": s.namespace, "name": s.name, "labels": s.labels, "annotations": object{"corral/limits": s.limits}},
		"spec": object{
			"hostNetwork": true, "restartPolicy": "Never", "automountServiceAccountToken": false, "terminationGracePeriodSeconds": 1,
			"volumes": []object{{"name": "pipes", "hostPath": object{"path": disk + "/pipes"}}},
			"containers": []object{{
				"name": "app", "image": "test/" + s.image + ":1", "command": append([]string{"/consume"}, arguments...),
				"workingDir": disk + "/pipes", "volumeMounts": []object{{"name": "pipes", "mountPath": disk + "/pipes"}},
			}},
		},
	}
}

func (n *node) startPod(t *testing.T, s podSpec) *pod {
	worker, manifest := s.prepare(n.t)
	_, _ = n.call("POST", "/api/v1/namespaces", object{"metadata": object{"name": s.namespace}})
	pods := "/api/v1/namespaces/" + s.namespace + "/pods"
	var made struct{ Metadata struct{ UID string } }
	// It is refused until its namespace has an account.
	await(t, func() error {
		text, err := n.call("POST", pods, manifest)
		return errors.Join(err, json.Unmarshal(text, &made))
	})
	return &pod{worker, pods + "/" + s.name, cgroupOfPod(made.Metadata.UID)}
}

// startStaticPod needs no API server.
func (n *node) startStaticPod(t *testing.T, s podSpec) *pod {
	worker, manifest := s.prepare(n.t)
	text, _ := json.Marshal(manifest)
	guest.Must(t, os.Rename(guest.Write(t, disk+"/manifest", string(text)), disk+"/static/"+s.name+".json"))
	return &pod{Worker: worker, path: s.name}
}

// meanwhile runs a command now, and its reverse when the test ends.
func meanwhile(t *testing.T, command, do, undo string) {
	sh(t, fmt.Sprintf(command, do))
	t.Cleanup(func() { sh(t, fmt.Sprintf(command, undo)) })
}

func cgroupOfPod(uid string) string {
	return "/sys/fs/cgroup/kubepods.slice/*/*-pod" + strings.ReplaceAll(uid, "-", "_") + ".slice"
}

// pidIn returns that of the pod's oldest process of a name, or 0.
func pidIn(cgroup, name string) int {
	running, _ := filepath.Glob(cgroup + "/*/cgroup.procs")
	paused, _ := filepath.Glob(cgroup + "/*/*/cgroup.procs")
	for _, file := range append(running, paused...) {
		text, _ := os.ReadFile(file)
		for word := range strings.FieldsSeq(string(text)) {
			if comm, _ := os.ReadFile("/proc/" + word + "/comm"); strings.TrimSpace(string(comm)) == name {
				pid, _ := strconv.Atoi(word)
				return pid
			}
		}
	}
	return 0
}

// events returns the lines "REASON: MESSAGE" that Corral has given a pod.
func (n *node) events(t *testing.T, name string) (lines string) {
	var list struct {
		Items []struct{ Reason, Message string }
	}
	guest.Must(t, json.Unmarshal(n.must(t, "GET", "/api/v1/events?fieldSelector=source=corral,involvedObject.name="+name, nil), &list))
	for _, event := range list.Items {
		lines += event.Reason + ": " + event.Message + "\n"
	}
	return lines
}

func awaitText(t *testing.T, get func() string, wanted string) {
	t.Helper()
	await(t, func() error {
		if got := get(); !strings.Contains(got, wanted) {
			return fmt.Errorf("want %q in:\n%.6000s", wanted, got)
		}
		return nil
	})
}

func (n *node) awaitEvent(t *testing.T, name, wanted string) {
	t.Helper()
	awaitText(t, func() string { return n.events(t, name) }, wanted)
}

// awaitCorral returns the name and uid of its pod, once that is ready and is not the old one.
func (n *node) awaitCorral(t *testing.T, old string) (name, uid string) {
	t.Helper()
	await(t, func() error {
		var list struct {
			Items []struct {
				Metadata struct{ Name, UID string }
				Status   struct {
					Conditions []struct{ Type, Status string }
				}
			}
		}
		text, err := n.call("GET", "/api/v1/pods?labelSelector=app.kubernetes.io/name=corral", nil)
		_ = json.Unmarshal(text, &list)
		for _, item := range list.Items {
			if name, uid = item.Metadata.Name, item.Metadata.UID; name != old && strings.Contains(fmt.Sprint(item.Status), "{Ready True}") {
				return nil
			}
		}
		return errors.Join(err, fmt.Errorf("no pod is ready: %+v", list))
	})
	return name, uid
}
