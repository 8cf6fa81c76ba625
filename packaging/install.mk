PREFIX  ?= /usr/local
DESTDIR ?=
DIST    := dist
# A private prefix gets a private etc, so that installing there needs no root.
SYSCONFDIR ?= $(if $(filter /usr /usr/local,$(PREFIX)),/etc,$(PREFIX)/etc)

MAINTAINER ?= The Corral authors

NFPM_VERSION := v2.48.0
NFPM         := $(TOOL_CACHE)/nfpm

# libcgroup keeps these in sbin, and scripts name them by path.
SBIN_TOOLS := cgconfigparser cgrulesengd cgclear
UNITS      := corral cgconfig cgred
BIN_TOOLS  := $(filter-out $(SBIN_TOOLS),$(TOOLS))

top         = $(DESTDIR)$(PREFIX)
stage       = $(abspath $(DIST))/corral-stage
init_dir    = $(DESTDIR)$(SYSCONFDIR)/init.d
with_prefix = sed 's|@PREFIX@|$(PREFIX)|g'
# For programs that run during the build, even when GOARCH names another machine.
native      = GOARCH= CC=

# A package's version starts with a digit: a tag v1.2.3-4-gabc gives 1.2.3+4.gabc, and a bare commit 0.0.0+DATE.abc.
PACKAGE_VERSION ?= $(shell echo '$(VERSION)' | sed -E \
	-e '/^v?[0-9]+\.[0-9]+/!s/^/0.0.0-$(shell git log -1 --format=%ct 2>/dev/null || echo 0)-/' -e 's/^v//; s/-/+/; s/-/./g')

IMAGE ?= corral:dev

.PHONY: install uninstall package image

install: build
	install -d '$(top)/bin' '$(top)/sbin' '$(top)/lib/systemd/system' '$(DESTDIR)$(SYSCONFDIR)/init.d'
	install -m 755 $(BIN)/corral '$(top)/bin/corral'
	for tool in $(BIN_TOOLS); do ln -sf corral '$(top)'/bin/$$tool; done
	for tool in $(SBIN_TOOLS); do ln -sf ../bin/corral '$(top)'/sbin/$$tool; done
	for unit in $(UNITS); do $(with_prefix) packaging/$$unit.service | install -m 644 /dev/stdin '$(top)'/lib/systemd/system/$$unit.service; done
	for name in cgconfig cgred; do \
	  test -e '$(init_dir)'/$$name || $(with_prefix) packaging/$$name.init | install -m 755 /dev/stdin '$(init_dir)'/$$name; done
	cd packaging && find -L examples monitoring -type f ! -name '*_test.*' -exec install -D -m 644 {} '$(abspath $(top))/share/corral/{}' ';'
	chmod 755 '$(top)/share/corral/examples/penalties/hook'
	install -D -m 644 -t '$(top)/share/doc/corral' README.md CHANGELOG.md LICENSE
	install -D -m 644 -t '$(top)/share/doc/corral/docs' docs/*.*
	umask 022 && $(native) go run -trimpath -tags manual -ldflags '-X main.version=$(VERSION)' ./cmd/corral manual docs '$(top)/share'

# Leaves the init scripts, which are configuration.
uninstall:
	for name in corral $(TOOLS); do \
	  rm -f '$(top)'/bin/$$name '$(top)'/sbin/$$name '$(top)'/share/man/man8/$$name.8 \
	    '$(top)'/share/bash-completion/completions/$$name '$(top)'/share/zsh/site-functions/_$$name \
	    '$(top)'/share/fish/vendor_completions.d/$$name.fish; done
	rm -f '$(top)'/share/man/man[78]/corral-*.[78]
	for unit in $(UNITS); do rm -f '$(top)'/lib/systemd/system/$$unit.service; done
	for name in cgrules cgconfig rctl; do rm -f '$(top)'/share/man/man5/$$name.conf.5; done
	rm -rf '$(top)/share/corral' '$(top)/share/doc/corral'

package: $(NFPM)
	rm -rf $(stage) $(DIST)/corral*.deb $(DIST)/corral*.rpm
	$(MAKE) install DESTDIR=$(stage) PREFIX=/usr SYSCONFDIR=/etc
	cd $(stage)/usr/share/doc/corral && mv LICENSE copyright && \
	  echo 'On Debian, that licence is in /usr/share/common-licenses/GPL-2.' >>copyright
	printf 'corral (%s) unstable; urgency=medium\n\n  * Built from %s.\n\n -- %s  %s\n' '$(PACKAGE_VERSION)' '$(VERSION)' '$(MAINTAINER)' \
	  "$$(git log -1 --format=%cD 2>/dev/null || date -R)" | install -m 644 /dev/stdin $(stage)/usr/share/doc/corral/changelog
	gzip -9n $(stage)/usr/share/man/man?/* $(stage)/usr/share/doc/corral/changelog
	for format in deb rpm; do \
	  ROOT=$(stage) MAINTAINER='$(MAINTAINER)' VERSION='$(PACKAGE_VERSION)' GOARCH=$$(go env GOARCH) \
	    $(NFPM) package --config packaging/nfpm.yaml --packager $$format --target $(DIST) || exit; done
	rm -rf $(stage)

# The two programs on nothing, in the format of `docker save`, which every runtime loads.
image: layers = $(abspath $(DIST))/corral-image
image:
	rm -rf $(layers)
	CGO_ENABLED=0 go build -trimpath -ldflags '-s -X main.version=$(VERSION)' -o $(layers)/root/usr/bin/ ./cmd/corral ./cmd/corral-kubernetes
	ln -s corral $(layers)/root/usr/bin/rctl
	tar -C $(layers)/root --sort=name --mtime=@0 --owner=0 --group=0 --numeric-owner --mode=u=rwX,go=rX -cf $(layers)/layer.tar usr
	printf '{"architecture":"%s","os":"linux","config":{"Env":["PATH=/usr/bin"],"Cmd":["corral","run"]},"rootfs":{"type":"layers","diff_ids":["sha256:%s"]}}' \
	  $$(go env GOARCH) $$(sha256sum <$(layers)/layer.tar | cut -c1-64) >$(layers)/config.json
	echo '[{"Config":"config.json","RepoTags":["$(IMAGE)"],"Layers":["layer.tar"]}]' >$(layers)/manifest.json
	tar -C $(layers) -cf $(DIST)/corral-image.tar manifest.json config.json layer.tar
	rm -rf $(layers)

$(NFPM):
	$(native) GOBIN=$(TOOL_CACHE) go install -trimpath github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)
