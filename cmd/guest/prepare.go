package main

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"strings"
	"sync"

	"github.com/prometheus/procfs"
)

// guest is a machine with all that it boots from.
type guest struct {
	machine
	// label tells apart the guests of one machine, each of which has some of its suites.
	label               string
	suites              []suite
	files               kernel
	emulator, rootImage string
	kvm                 bool
}

// prepare compiles while it downloads.
func (s *session) prepare(ctx context.Context, chosen []machine) ([]guest, error) {
	guests, failures := make([]guest, len(chosen)), make([]error, len(chosen))
	var fetching sync.WaitGroup
	for i, m := range chosen {
		fetching.Go(func() { guests[i], failures[i] = s.fetch(ctx, m) })
	}
	var fetchErr, nodeErr error
	if slices.ContainsFunc(chosen, func(m machine) bool { return needs(s.suitesOn(m), "libcgroup3") }) || strings.Contains(s.shell, "CORRAL_LIBCGROUP3") {
		fetching.Go(func() { s.libcgroup3, fetchErr = s.fetchLibcgroup3(ctx) })
	}
	if slices.ContainsFunc(chosen, func(m machine) bool { return needs(s.suitesOn(m), "kubernetes") }) {
		fetching.Go(func() { s.kubernetes, nodeErr = s.fetchKubernetes(ctx) })
	}
	err := s.build(ctx, chosen)
	fetching.Wait()
	return guests, errors.Join(append(failures, err, fetchErr, nodeErr)...)
}

func (s *session) fetch(ctx context.Context, m machine) (g guest, err error) {
	g.machine, g.label, g.suites = m, m.name, s.suitesOn(m)
	g.kvm = m.arch() == runtime.GOARCH && !m.counted && hasKVM("/dev/kvm", procfs.DefaultMountPoint)
	if g.files, err = s.fetchKernel(ctx, m.kernel); err == nil && m.root != "" {
		g.rootImage, err = s.fetchRoot(ctx, m.root)
	}
	if err == nil {
		g.emulator, err = s.fetchEmulator(ctx)
	}
	return g, err
}
