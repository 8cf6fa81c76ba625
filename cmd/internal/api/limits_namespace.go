package api

import (
	"fmt"
	"strings"

	"corral/internal/control"
	"corral/rules/rctl"
)

// onHost takes a subject from a caller who may be in a pid namespace.
func onHost(peer control.Peer, subject rctl.Subject) (rctl.Subject, error) {
	if subject.Kind != rctl.Process {
		return subject, nil
	}
	pid, err := peer.HostPID(int(subject.ID))
	if err != nil {
		return subject, noSuchProcess(subject.ID)
	}
	subject.ID = uint32(pid)
	return subject, nil
}

func ruleOnHost(peer control.Peer, rule rctl.Rule) (_ rctl.Rule, err error) {
	rule.Subject, err = onHost(peer, rule.Subject)
	return rule, err
}

func filterOnHost(peer control.Peer, filter rctl.Filter) (rctl.Filter, error) {
	given, _ := filter.Subject()
	subject, err := onHost(peer, given)
	if err != nil || subject == given {
		return filter, err
	}
	return rctl.ParseFilter(fmt.Sprint(subject, strings.TrimPrefix(filter.String(), given.String())), nil)
}

// renumber gives a process the caller's number for it, and reports whether the caller can see it.
func renumber(own func(hostPID int) int, subject *rctl.Subject) bool {
	if subject.Kind != rctl.Process || subject.ID == 0 {
		return true
	}
	subject.ID = uint32(own(int(subject.ID)))
	return subject.ID != 0
}
