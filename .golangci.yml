version: "2"

run:
  build-tags: [guest, soak, manual]
  allow-parallel-runners: true

linters:
  default: standard
  enable: [bodyclose, copyloopvar, depguard, errorlint, misspell, nolintlint, unconvert, unparam, usestdlibvars, wastedassign]
  settings:
    # Imports go one way: each rule denies what is above its files. Tests are exempt.
    depguard:
      rules:
        metrics:
          files: ["${base-path}/metrics/**", "!$test"]
          deny: [{pkg: corral/cmd/}]
        accounting:
          files: ["${base-path}/accounting/**", "!$test"]
          deny: [{pkg: corral/cmd/}, {pkg: corral/metrics}]
        loader:
          files: ["${base-path}/loader/**", "!$test"]
          deny: [{pkg: corral/cmd/}, {pkg: corral/metrics}, {pkg: corral/accounting}]
        languages-and-programs:
          files: ["${base-path}/rules/**", "${base-path}/bpf/**", "!$test"]
          deny: [{pkg: corral/cmd/}, {pkg: corral/metrics}, {pkg: corral/accounting}, {pkg: corral/loader}, {pkg: corral/internal/}]
        leaves:
          files: ["${base-path}/internal/**", "!$test"]
          deny: [{pkg: corral/cmd/}, {pkg: corral/metrics}, {pkg: corral/accounting}, {pkg: corral/loader}, {pkg: corral/bpf/}, {pkg: corral/rules}]
        # Within a part, too, a package imports only those that follow it.
        cmd-daemon:
          files: ["${base-path}/cmd/internal/daemon/**", "!$test"]
          deny: [{pkg: corral/cmd/internal/demo}, {pkg: corral/cmd/internal/cgtools}]
        cmd-api:
          files: ["${base-path}/cmd/internal/api/**", "!$test"]
          deny: [{pkg: corral/cmd/internal/demo}, {pkg: corral/cmd/internal/cgtools}, {pkg: corral/cmd/internal/daemon}]
        accounting-events:
          files: ["${base-path}/accounting/events/**", "!$test"]
          deny: [{pkg: corral/accounting$}]
        accounting-freezer:
          files: ["${base-path}/accounting/freezer/**", "!$test"]
          deny: [{pkg: corral/accounting$}, {pkg: corral/accounting/events}]
        accounting-usage:
          files: ["${base-path}/accounting/usage/**", "!$test"]
          deny: [{pkg: corral/accounting$}, {pkg: corral/accounting/events}, {pkg: corral/accounting/freezer}]
        accounting-cgroup:
          files: ["${base-path}/accounting/cgroup/**", "!$test"]
          deny: [{pkg: corral/accounting$}, {pkg: corral/accounting/events}, {pkg: corral/accounting/freezer}, {pkg: corral/accounting/usage}]
        accounting-hook:
          files: ["${base-path}/accounting/hook/**", "!$test"]
          deny: [{pkg: corral/accounting$}, {pkg: corral/accounting/events}, {pkg: corral/accounting/freezer}, {pkg: corral/accounting/usage}, {pkg: corral/accounting/cgroup}]
        accounting-history:
          files: ["${base-path}/accounting/history/**", "!$test"]
          deny: [{pkg: corral/accounting$}, {pkg: corral/accounting/events}, {pkg: corral/accounting/freezer}, {pkg: corral/accounting/usage}, {pkg: corral/accounting/cgroup}, {pkg: corral/accounting/hook}]
        accounting-plan:
          files: ["${base-path}/accounting/plan/**", "!$test"]
          deny: [{pkg: corral/accounting$}, {pkg: corral/accounting/events}, {pkg: corral/accounting/freezer}, {pkg: corral/accounting/usage}, {pkg: corral/accounting/cgroup}, {pkg: corral/accounting/hook}, {pkg: corral/accounting/history}]
        accounting-ruledb:
          files: ["${base-path}/accounting/ruledb/**", "!$test"]
          deny: [{pkg: corral/accounting$}, {pkg: corral/accounting/events}, {pkg: corral/accounting/freezer}, {pkg: corral/accounting/usage}, {pkg: corral/accounting/cgroup}, {pkg: corral/accounting/hook}, {pkg: corral/accounting/plan}]
        accounting-containers:
          files: ["${base-path}/accounting/containers/**", "!$test"]
          deny: [{pkg: corral/accounting}]
        loader-mover:
          files: ["${base-path}/loader/mover/**", "!$test"]
          deny: [{pkg: corral/loader$}]
        loader-matcher:
          files: ["${base-path}/loader/matcher/**", "!$test"]
          deny: [{pkg: corral/loader$}, {pkg: corral/loader/mover}]
        loader-systemd:
          files: ["${base-path}/loader/systemd/**", "!$test"]
          deny: [{pkg: corral/loader$}, {pkg: corral/loader/mover}, {pkg: corral/loader/matcher}]
        loader-hierarchy:
          files: ["${base-path}/loader/hierarchy/**", "!$test"]
          deny: [{pkg: corral/loader$}, {pkg: corral/loader/mover}, {pkg: corral/loader/matcher}, {pkg: corral/loader/systemd}]
        loader-gate:
          files: ["${base-path}/loader/gate/**", "!$test"]
          deny: [{pkg: corral/loader$}, {pkg: corral/loader/mover}, {pkg: corral/loader/matcher}, {pkg: corral/loader/systemd}, {pkg: corral/loader/hierarchy}]
        loader-cgroupfs:
          files: ["${base-path}/loader/cgroupfs/**", "!$test"]
          deny: [{pkg: corral/loader$}, {pkg: corral/loader/mover}, {pkg: corral/loader/matcher}, {pkg: corral/loader/systemd}, {pkg: corral/loader/hierarchy}]
    misspell:
      ignore-rules: [cancelled]
  exclusions:
    presets: [std-error-handling]

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
