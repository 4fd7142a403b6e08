# Every target installs the Debian packages that it lacks; see scripts/setup.sh.

TAGS    := dpdk
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo unknown)
LDFLAGS := -X github.com/eyewall-io/eyewall/internal/cli.version=$(VERSION)

.PHONY: build run test lint soak bench clean setup setup-test build/eyewall

build: build/eyewall

build/eyewall: setup
	go build -tags $(TAGS) -ldflags '$(LDFLAGS)' -o $@ ./cmd/eyewall

run: build/eyewall
	build/eyewall dev

# The linter runs vet on every package with all tags. The last two lines check
# the builds that the tags would hide: without DPDK, and the client without cgo.
lint: setup-test
	build/tools/golangci-lint run ./...
	go vet ./cmd/... ./dataplane/...
	CGO_ENABLED=0 go build ./client/...

# Process tests all drive the one binary that EYEWALL_BIN names.
test soak: export EYEWALL_BIN := $(CURDIR)/build/eyewall

test: lint build
	go test -race -vet=off -tags $(TAGS) -count=1 -timeout 20m ./...

soak: setup-test build
	EYEWALL_SOAK=1 go test -tags $(TAGS) -count=1 -timeout 6h -p 1 ./...

bench: build
	scripts/bench.sh

setup:
	@scripts/setup.sh build

setup-test: setup
	@scripts/setup.sh test

clean:
	rm -rf build
