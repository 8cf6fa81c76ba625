package main

import (
	"fmt"
	"runtime"
)

// version is set by the Makefile.
var version = "devel"

func buildVersion() string {
	return fmt.Sprintf("%s (%s, %s)", version, runtime.Version(), runtime.GOARCH)
}
