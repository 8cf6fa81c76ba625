// Bench measures Corral beside cgrulesengd on this machine's kernel, and prints Markdown tables.
// It acts only on its own uids and cgroups. docs/performance.md gives the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"corral/loader"
)

// sections holds each group of rows by name; each file adds its own.
var sections = map[string]func(*bench) error{}

func main() {
	b := &bench{}
	names := slices.Sorted(maps.Keys(sections))
	only := flag.String("only", strings.Join(names, ","), "the sections to run")
	flag.IntVar(&b.runs, "runs", 3, "interleaved runs of each measurement")
	flag.StringVar(&b.corralPath, "corral", "bin/corral", "the binary to measure")
	flag.StringVar(&b.plotPath, "plot", "docs/latency.svg", "draw the latency plot here; empty for none")
	onlyPicture := flag.Bool("picture", false, "measure nothing, and draw "+picture+" from a run in a guest")
	flag.Parse()

	var stop func()
	b.ctx, stop = signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	var err error
	if *onlyPicture {
		err = drawPicture()
	} else {
		err = b.run(strings.Split(*only, ","))
	}
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func (b *bench) run(names []string) (err error) {
	if err := loader.CheckHost(); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, b.close()) }()
	if err := b.open(); err != nil {
		return err
	}
	printMachine(b.runs)
	for _, name := range names {
		section, known := sections[name]
		if !known {
			return fmt.Errorf("no section %q", name)
		}
		fmt.Printf("\n### %s\n\n", name)
		if err := section(b); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}
