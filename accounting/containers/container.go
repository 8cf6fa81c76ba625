// Package containers finds out what Docker, Podman and Kubernetes call the cgroups that they make for root.
package containers

import (
	"errors"
	"io/fs"
	"os"
	"strings"

	"corral/rules/rctl"
)

// The beginnings of a jail's name that select by something else.
const (
	byLabel     = "label="
	byImage     = "image="
	byPod       = "pod="
	byNamespace = "namespace="
)

// Container is one, or a pod, or a namespace. It is never changed.
type Container struct {
	// ID is "" for the last two.
	ID string
	// Name is as a rule has it, and "" if the runtime's records were not found.
	Name   string
	Image  string
	Labels map[string]string
	// Limits are those of a pod's annotation.
	Limits []rctl.Rule

	// dir lasts until the container is removed, and file has its description. Either may be "".
	dir, file string
}

// IsSelector reports whether a jail's name is for any number of containers or pods.
func IsSelector(name string) bool {
	return SelectsByLabel(name) || strings.HasPrefix(name, byImage) || IsOfKubernetes(name) && strings.HasSuffix(name, "*")
}

// IsOfKubernetes reports whether it is for pods or namespaces.
func IsOfKubernetes(name string) bool {
	return strings.HasPrefix(name, byPod) || strings.HasPrefix(name, byNamespace)
}

// PodOf returns the namespace and the pod in a jail's name. Either may be "".
func PodOf(name string) (namespace, pod string) {
	if !IsOfKubernetes(name) || strings.HasSuffix(name, "*") {
		return "", ""
	}
	_, name, _ = strings.Cut(name, "=")
	namespace, pod, _ = strings.Cut(name, "/")
	pod, _, _ = strings.Cut(pod, "/")
	return namespace, pod
}

// Namespace returns the name of the jail around a pod, and "" for anything else.
func (c *Container) Namespace() string {
	if c == nil || c.ID != "" || !strings.HasPrefix(c.Name, byPod) {
		return ""
	}
	namespace, _ := PodOf(c.Name)
	return byNamespace + namespace
}

// IsInPod reports whether it is a pod's container that has a name.
func (c *Container) IsInPod() bool { return c != nil && c.ID != "" && strings.HasPrefix(c.Name, byPod) }

// SelectsByLabel reports whether it is by a label.
func SelectsByLabel(name string) bool { return strings.HasPrefix(name, byLabel) }

// MayName reports whether a jail's name can mean a container or a pod by anything but its cgroup.
func MayName(name string) bool {
	return IsSelector(name) || strings.HasPrefix(name, byPod) || len(name) > 1 && !strings.Contains(name, "/")
}

// Is reports whether a jail's name means the container, which may be nil.
func (c *Container) Is(name string) bool {
	if c == nil || c.Name == "" {
		return false
	}
	want, isPrefix := strings.CutSuffix(name, "*")
	fits := func(text string) bool { return text == want || isPrefix && strings.HasPrefix(text, want) }
	switch {
	case SelectsByLabel(name):
		for key, value := range c.Labels {
			if fits(byLabel+key) || fits(byLabel+key+"="+value) {
				return true
			}
		}
		return false
	case strings.HasPrefix(name, byImage):
		for _, spelling := range spellingsOf(c.Image) {
			if fits(byImage + spelling) {
				return true
			}
		}
		return false
	}
	// A pattern stays among its own kind: containers, pods, their containers, or namespaces.
	kindOf := func(name string) string {
		if kind, _, _ := strings.Cut(name, "="); !IsOfKubernetes(name) {
			return ""
		} else if strings.Count(name, "/") < 2 {
			return kind
		}
		return "container"
	}
	return fits(c.Name) && kindOf(name) == kindOf(c.Name)
}

// spellingsOf returns an image's name in full and as people write it. A rule has no room for the colon of a tag or a port.
func spellingsOf(image string) []string {
	image, _, _ = strings.Cut(image, "@")
	if colon := strings.LastIndexByte(image, ':'); colon > strings.LastIndexByte(image, '/') {
		image = image[:colon]
	}
	first, rest, hasSlash := strings.Cut(image, "/")
	switch {
	case image == "" || image == "sha256":
		return nil
	case !hasSlash, !strings.ContainsAny(first, ".:") && first != "localhost":
		first, rest = "docker.io", image
	}
	switch host, _, _ := strings.Cut(first, ":"); {
	case host == "docker.io" && !strings.Contains(strings.TrimPrefix(rest, "library/"), "/"):
		rest = strings.TrimPrefix(rest, "library/")
		return []string{"docker.io/library/" + rest, "docker.io/" + rest, rest}
	case host == "docker.io", first == "localhost":
		return []string{host + "/" + rest, rest}
	default:
		return []string{host + "/" + rest}
	}
}

// IsRemoved reports whether it can never run again.
func (c *Container) IsRemoved() bool {
	_, err := os.Stat(c.dir)
	return c.dir != "" && errors.Is(err, fs.ErrNotExist)
}
