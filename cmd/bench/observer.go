package main

import (
	"errors"
	"io"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/link"
)

// watcher is the loaded observer.
type watcher struct {
	*ebpf.Collection
	links []io.Closer
}

func (b *bench) loadWatcher() (*watcher, error) {
	spec, specErr := LoadObserver()
	kernelTypes, typesErr := btf.LoadKernelSpec()
	destination, idErr := b.mount.CgroupID(b.placed)
	if err := errors.Join(specErr, typesErr, idErr); err != nil {
		return nil, err
	}
	for name, program := range spec.Programs {
		if _, err := kernelTypes.AnyTypeByName("btf_trace_" + program.AttachTo); err != nil {
			delete(spec.Programs, name)
		}
	}
	if err := errors.Join(spec.Variables["watched_uid"].Set(b.uid), spec.Variables["destination_id"].Set(destination)); err != nil {
		return nil, err
	}
	collection, err := ebpf.NewCollection(spec)
	return &watcher{Collection: collection}, err
}

// attach attaches the programs whose names begin with prefix.
func (w *watcher) attach(prefix string) error {
	for name, program := range w.Programs {
		if !strings.HasPrefix(name, prefix) {
			continue
		}
		attached, err := link.AttachTracing(link.TracingOptions{Program: program})
		if err != nil {
			return err
		}
		w.links = append(w.links, attached)
	}
	return nil
}

func (w *watcher) close() {
	for _, attached := range w.links {
		_ = attached.Close()
	}
	w.Close()
}
