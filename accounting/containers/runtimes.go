package containers

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/procfs"
	"go.etcd.io/bbolt"
)

const (
	dockerFile = "config.v2.json"
	// Podman takes the first where it exists, and makes the second from 4.8.
	podmanBolt, podmanSQLite = "libpod/bolt_state.db", "db.sql"
	// lockPatience outlasts one of Podman's transactions.
	lockPatience = time.Second
)

// Runtimes are the programs that an engine runs once to make a container, and again to start it.
func Runtimes() (paths []string) {
	for _, dir := range []string{"/usr/bin", "/usr/sbin", "/usr/local/bin", "/usr/local/sbin"} {
		paths = append(paths, dir+"/runc", dir+"/crun")
	}
	return paths
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// findRecords returns a container's directory, and the file that describes it.
func (r *Reader) findRecords(cgroup, id string) (dir, file string) {
	i := slices.IndexFunc(r.stores, func(store string) bool { return exists(filepath.Join(store, id)) })
	if i < 0 {
		find := dockerStore
		if strings.HasPrefix(filepath.Base(cgroup), "libpod-") {
			find = podmanStore
		}
		store := find(id)
		if store == "" || slices.Contains(r.stores, store) {
			return "", ""
		}
		i, r.stores = len(r.stores), append(r.stores, store)
	}
	dir, above := filepath.Join(r.stores[i], id), filepath.Dir(r.stores[i])
	files := []string{filepath.Join(dir, dockerFile), filepath.Join(above, podmanBolt), filepath.Join(above, podmanSQLite)}
	if i := slices.IndexFunc(files, exists); i >= 0 {
		file = files[i]
	}
	return dir, file
}

// dockerStore goes by where the container's /etc/hostname and the like come from.
func dockerStore(id string) string {
	const bundle = "io.containerd.runtime.v2.task/moby/"
	ofOwnContainerd, _ := filepath.Glob("/run/*/containerd/daemon/" + bundle + id)
	for _, dir := range append(ofOwnContainerd, "/run/containerd/"+bundle+id) {
		var spec struct{ Mounts []struct{ Source string } }
		text, _ := os.ReadFile(dir + "/config.json")
		_ = json.Unmarshal(text, &spec)
		for _, mount := range spec.Mounts {
			if store := filepath.Dir(filepath.Dir(mount.Source)); filepath.IsAbs(store) && exists(filepath.Join(store, id, dockerFile)) {
				return store
			}
		}
	}
	return ""
}

// podmanStore goes by the arguments of root's conmon, among which is STORE/ID/userdata.
func podmanStore(id string) string {
	all, _ := procfs.AllProcs()
	for _, process := range all {
		if name, _ := process.Comm(); name != "conmon" {
			continue
		}
		status, err := process.NewStatus()
		arguments, _ := process.CmdLine()
		if i := slices.Index(arguments, "-b") + 1; err == nil && status.UIDs[0] == 0 && len(status.NSpids) <= 1 && i > 0 && i < len(arguments) {
			if store, found := strings.CutSuffix(arguments[i], "/"+id+"/userdata"); found {
				return store
			}
		}
	}
	return ""
}

// record has the fields of Docker's JSON and of Podman's.
type record struct {
	ID, Name string
	Config   struct {
		Image  string
		Labels map[string]string
	}
	RootfsImageName string
	Labels          map[string]string
}

// readRecords returns those of the ids that it finds.
func readRecords(file string, ids []string) map[string]Container {
	var texts [][]byte
	switch {
	case len(ids) == 0:
	case strings.HasSuffix(file, podSuffix):
		return readPodRecords(file, ids)
	case strings.HasSuffix(file, podmanBolt):
		texts = readBolt(file, ids)
	case strings.HasSuffix(file, podmanSQLite):
		texts = readSQLite(file, ids)
	default:
		text, _ := os.ReadFile(file)
		texts = append(texts, text)
	}
	found := map[string]Container{}
	for _, text := range texts {
		var r record
		if json.Unmarshal(text, &r) != nil || r.Name == "" {
			continue
		} else if strings.HasSuffix(file, dockerFile) {
			r.RootfsImageName, r.Labels = r.Config.Image, r.Config.Labels
		}
		found[r.ID] = Container{ID: r.ID, Name: strings.TrimPrefix(r.Name, "/"), Image: r.RootfsImageName, Labels: r.Labels}
	}
	return found
}

func readBolt(file string, ids []string) (texts [][]byte) {
	// bbolt panics on a damaged file.
	defer func() { _ = recover() }()
	db, err := bbolt.Open(file, 0, &bbolt.Options{ReadOnly: true, Timeout: lockPatience})
	if err != nil {
		return nil
	}
	defer db.Close()
	_ = db.View(func(tx *bbolt.Tx) error {
		for _, id := range ids {
			if bucket := tx.Bucket([]byte("ctr")).Bucket([]byte(id)); bucket != nil {
				texts = append(texts, slices.Clone(bucket.Get([]byte("config"))))
			}
		}
		return nil
	})
	return texts
}
