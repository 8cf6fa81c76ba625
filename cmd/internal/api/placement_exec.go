package api

import (
	"errors"
	"fmt"
	"os"
	"path"
	"regexp"
	"strings"

	"corral/internal/control"
	"corral/loader"
	"corral/loader/cgroupfs"
	"corral/loader/hierarchy"
)

// ExecRoute is the request of cgexec's shortcut, in cmd/internal/cgtools/shortcut.c. It has the argument of each -g, and
// the reply has the files to which the caller must write 0. After any error cgexec goes the long way, and words it.
const ExecRoute control.Route[[]string, []string] = "exec"

var (
	errNotPlain = errors.New("that takes the whole of cgexec")
	// JSON leaves such a path as it is.
	plainPath = regexp.MustCompile(`^[\w/.,@=:+-]+$`)
)

func (s *Placer) exec(peer control.Peer, specs []string) (files []string, err error) {
	if s.DryRun || hierarchy.DefaultScope() != "" || !seesTheSame(peer, "root") || !seesTheSame(peer, "ns/cgroup") {
		return nil, errNotPlain
	}
	request, targets := PlaceRequest{Sticky: new(loader.StickySelf)}, map[*cgroupfs.Mount]string{}
	for _, spec := range specs {
		controllers, name, _ := strings.Cut(spec, ":")
		mounts, missing := s.Tree.Mounts().For(strings.Split(controllers, ","))
		if name == "" || len(missing) > 0 {
			return nil, errNotPlain
		}
		for _, m := range mounts {
			if targets[m] = path.Join("/", name); !m.Exists(targets[m]) {
				return nil, errNotPlain
			}
		}
	}
	for m, cgroup := range targets {
		if !peer.IsRoot() {
			request.Targets = append(request.Targets, PlaceTarget{m.ID, cgroup})
		} else if file := path.Join(m.Path(m.Entrance(cgroup)), m.EntryFile()); plainPath.MatchString(file) {
			// On v1 a thread that moves itself waits for no grace period.
			files = append(files, file)
		} else {
			return nil, errNotPlain
		}
	}
	if len(targets) == 0 {
		return nil, errNotPlain
	}
	return files, s.place(peer, request)
}

func seesTheSame(peer control.Peer, link string) bool {
	theirs, err := os.Stat(fmt.Sprintf("/proc/%d/%s", peer.PID, link))
	own, unknown := os.Stat("/proc/self/" + link)
	return err == nil && unknown == nil && os.SameFile(theirs, own)
}
