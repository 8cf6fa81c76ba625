package containers

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/google/renameio/v2"

	"corral/rules/rctl"
)

// Annotation holds a tenant's own rules on a pod, within these sizes.
const (
	Annotation         = "corral/limits"
	MaxAnnotationBytes = 1024
	MaxAnnotationRules = 8
)

const podSuffix, podVersion = ".pod.json", 1

// Pod is what corral-kubernetes has heard of one. It is kept in a file, so that the daemon starts with it.
type Pod struct {
	Version   int               `json:"version"`
	UID       string            `json:"uid"`
	Namespace string            `json:"namespace"`
	Name      string            `json:"name"`
	Labels    map[string]string `json:"labels,omitempty"`
	// Limits is the Annotation.
	Limits string `json:"limits,omitempty"`
	// Containers has the latest run of each name.
	Containers map[string]PodContainer `json:"containers,omitempty"`
}

// PodContainer is one of a Pod's.
type PodContainer struct {
	ID    string `json:"id"`
	Image string `json:"image"`
}

// PodFiles is the directory that has them.
type PodFiles string

// PodFilesIn takes a state directory.
func PodFilesIn(stateDir string) PodFiles { return PodFiles(filepath.Join(stateDir, "pods")) }

func (f PodFiles) of(uid string) string { return filepath.Join(string(f), uid+podSuffix) }

var podUID = regexp.MustCompile(`^[0-9a-f-]{32,36}$`)

// Write replaces a pod's file.
func (f PodFiles) Write(pod Pod) error {
	if !podUID.MatchString(pod.UID) {
		return fmt.Errorf("%q is no pod's uid", pod.UID)
	}
	pod.Version = podVersion
	text, err := json.Marshal(pod)
	if err = errors.Join(err, os.MkdirAll(string(f), 0o700)); err != nil {
		return err
	}
	return renameio.WriteFile(f.of(pod.UID), text, 0o600, renameio.WithTempDir(string(f)))
}

// Remove takes the uid of one that was written.
func (f PodFiles) Remove(uid string) error { return os.RemoveAll(f.of(uid)) }

// All leaves out what cannot be read.
func (f PodFiles) All() (pods []Pod) {
	files, _ := filepath.Glob(f.of("*"))
	for _, file := range files {
		if pod, isRead := readPod(file); isRead {
			pods = append(pods, pod)
		}
	}
	return pods
}

func readPod(file string) (pod Pod, isRead bool) {
	text, _ := os.ReadFile(file)
	return pod, json.Unmarshal(text, &pod) == nil && pod.Version == podVersion
}

// readPodRecords has the pod itself under "". A sandbox has no name.
func readPodRecords(file string, ids []string) map[string]Container {
	pod, isRead := readPod(file)
	if !isRead {
		return nil
	}
	limits, _ := pod.Rules()
	found := map[string]Container{}
	for _, id := range ids {
		found[id] = Container{ID: id}
	}
	found[""] = Container{Name: pod.jail(), Labels: pod.Labels, Limits: limits}
	for name, c := range pod.Containers {
		if c.ID != "" {
			found[c.ID] = Container{ID: c.ID, Name: pod.jail() + "/" + name, Image: c.Image}
		}
	}
	return found
}

func (p Pod) jail() string { return byPod + p.Namespace + "/" + p.Name }

// Rules returns all those of the annotation, or none. They can touch nothing outside the pod.
func (p Pod) Rules() (rules []rctl.Rule, err error) {
	words := strings.Fields(p.Limits)
	if len(p.Limits) > MaxAnnotationBytes || len(words) > MaxAnnotationRules {
		return nil, fmt.Errorf("it can have %d rules and %d bytes", MaxAnnotationRules, MaxAnnotationBytes)
	}
	for _, word := range words {
		rule, err := rctl.ParseRule("jail:"+p.jail()+":"+word, nil)
		switch {
		case strings.Count(word, ":") != 1:
			err = errors.New("a rule is resource:action=amount, with blanks between rules")
		case err != nil:
		case rule.Action == rctl.Exempt, rule.Action == rctl.Devctl:
			err = fmt.Errorf("%v is only for the administrator", rule.Action)
		case rule.Suspends():
			// The runtime would hang in starting a container.
			err = errors.New("only the administrator can suspend a pod")
		case rule.Per != rctl.Jail && rule.Per != rctl.Process:
			err = errors.New("an amount is for the pod, or with /process for each process")
		}
		if err != nil {
			return nil, fmt.Errorf("%q: %w", word, err)
		}
		rules = append(rules, rule)
	}
	return rules, nil
}

// podName goes by the kubelet's directory for its logs, NAMESPACE_NAME_UID, which comes before its containers.
func podName(uid string) string {
	dirs, _ := filepath.Glob("/var/log/pods/*_*_" + uid)
	if len(dirs) == 0 {
		return ""
	}
	return byPod + strings.Replace(strings.TrimSuffix(filepath.Base(dirs[0]), "_"+uid), "_", "/", 1)
}
