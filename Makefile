BIN     ?= bin
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)

# sudo resets PATH, which hides a Go that was unpacked by hand.
export PATH := $(PATH):/usr/local/go/bin:/usr/sbin:/sbin

# Links to the one binary, named for the tools that it replaces.
TOOLS := rctl cgexec cgclassify cgconfigparser cgrulesengd cgcreate cgdelete cgset cgget \
         cgxset cgxget cgclear lscgroup lssubsys cgsnapshot

LINT_VERSION := 2.12.2
TOOL_CACHE   := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/corral/lint-$(LINT_VERSION)
# go test would compile the others too, and the Kubernetes libraries with them.
TESTED        = $(shell go list -f '{{if or .TestGoFiles .XTestGoFiles}}{{.ImportPath}}{{end}}' ./...)
C_SOURCES     = $(shell git ls-files -co --exclude-standard '*.c' '*.h')

.PHONY: build demo deps linter test test-wide test-unit test-guest bench soak picture generate format lint clean

build:
	go build -trimpath $(BUILD_FLAGS) -ldflags '-s -X main.version=$(VERSION)' -o $(BIN)/corral ./cmd/corral
	@for tool in $(TOOLS); do ln -sf corral $(BIN)/$$tool; done

demo: build
	$(BIN)/corral demo

deps:
	@.ci/install-packages
	@go mod download

linter: $(TOOL_CACHE)/golangci-lint

# Each feature once. The unit tests run at idle priority, on what the guests leave of a core.
test: deps
	chrt --idle 0 go test -trimpath -vet=off -short $(TESTED) & $(MAKE) test-guest ARGS="-tier quick $(ARGS)"; status=$$?; wait $$! && exit $$status

# Every other run of a test.
test-wide: deps
	chrt --idle 0 $(MAKE) test-unit & $(MAKE) test-guest ARGS="-tier wide $(ARGS)"; status=$$?; wait $$! && exit $$status

test-unit:
	go test -trimpath -vet=off -race $(TESTED)

test-guest:
	go run -trimpath ./cmd/guest $(ARGS)

bench: deps build
	CGO_ENABLED=0 go build -trimpath -o $(BIN)/ ./cmd/corral-kubernetes
	go run -trimpath ./cmd/bench $(ARGS)

soak: deps
	$(MAKE) test-guest ARGS="-on v2,server,newest-preempt,newest-server -tags soak -timeout 60m"
	$(MAKE) test-guest ARGS="-tier soak"

picture: deps
	go run -trimpath ./cmd/bench -picture

generate:
	go generate ./...

format:
	gofmt -w .
	clang-format-19 -i $(C_SOURCES)

# No -trimpath: the build cache would hand these tools cgo files by their paths in another checkout.
lint: linter
	go vet -tags guest,soak,manual ./...
	$(TOOL_CACHE)/golangci-lint run $(ARGS)
	clang-format-19 --dry-run --Werror $(C_SOURCES)

# Building it takes minutes, even unoptimised.
$(TOOL_CACHE)/golangci-lint:
	micromamba create -qy -p $(TOOL_CACHE)/conda -c conda-forge golangci-lint=$(LINT_VERSION) && ln -s conda/bin/golangci-lint $@ || \
	    GOBIN=$(TOOL_CACHE) go install -gcflags='all=-N -l' -ldflags=-s github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$(LINT_VERSION)

clean:
	rm -rf bin dist

-include packaging/install.mk
