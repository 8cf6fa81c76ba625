//go:build ignore

// This writes resources.h from the table in rules/rctl.
package main

import (
	"cmp"
	"fmt"
	"log"
	"os"
	"strings"

	"corral/rules/rctl"
)

const header = `/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Code generated from rules/rctl/resource.go; DO NOT EDIT. */
/* clang-format off */
#pragma once

enum resource {
%s	/* Not a resource: marks the subjects whose processes are given rlimits. */
	RLIMITS,
};

/* In the order of enum resource. The five rates are running totals; pcpu's is cputime_ns. */
struct usage {
%s};

#define NUM_RLIMITS %d
`

func main() {
	var names, fields string
	rlimits := 0
	for r := range rctl.Resource(rctl.NumResources) {
		names += "\t" + strings.ToUpper(r.String()) + ",\n"
		fields += "\t__s64 " + cmp.Or(r.Info().Counter, r.String()) + ";\n"
		if r.Info().Rlimit.Name != "" {
			rlimits++
		}
	}
	text := fmt.Sprintf(header, names, fields, rlimits) + each("OF_IO", rctl.Resource.IsIO) +
		each("HELD_RESOURCE", having(rctl.Held)) + each("OF_OBJECTS", having(rctl.OfObject)) +
		each("MAPPED", having(rctl.Mapped)) + each("PAGED", having(rctl.Paged)) + each("FORKED", having(rctl.Forked))
	if err := os.WriteFile("resources.h", []byte(text), 0o644); err != nil {
		log.Fatal(err)
	}
}

func having(trait rctl.Trait) func(rctl.Resource) bool {
	return func(r rctl.Resource) bool { return r.Is(trait) }
}

func each(name string, is func(rctl.Resource) bool) string {
	macro := "#define EACH_" + name + "(X)"
	for r := range rctl.Resource(rctl.NumResources) {
		if is(r) {
			macro += " X(" + strings.ToUpper(r.String()) + ")"
		}
	}
	return macro + "\n"
}
