# Every target installs the Debian packages that it lacks; see scripts/setup.sh.

TAGS    := dpdk
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo unknown)
LDFLAGS := -X github.com/eyewall-io/eyewall/internal/cli.version=$(VERSION)

.PHONY: build run test lint soak bench deb clean setup setup-test build/eyewall libs build/libeyewall.so

build: build/eyewall libs

build/eyewall: setup
	go build -tags $(TAGS) -ldflags '$(LDFLAGS)' -o $@ ./cmd/eyewall

libs: build/libeyewall.so build/libeyewall_rocksdb.so build/eyewall.pc build/eyewall-rocksdb.pc

# Built without DPDK, so that a program that uses the library does not need it.
build/libeyewall.so: setup
	go build -buildmode=c-shared -o $@.1 \
		-ldflags '-extldflags=-Wl,-soname,libeyewall.so.1,--version-script=$(CURDIR)/cmd/libeyewall/exports.map' ./cmd/libeyewall
	@rm -f $@.h
	@test -L $@ || ln -sf libeyewall.so.1 $@

PLUGIN_OBJECTS := $(patsubst rocksdb/plugin/%.cc,build/plugin/%.o,$(wildcard rocksdb/plugin/*.cc))

build/plugin/%.o: rocksdb/plugin/%.cc $(wildcard rocksdb/plugin/*.h*) include/eyewall.h | setup
	@mkdir -p $(@D)
	$(CXX) -std=c++17 -O2 -Wall -Wextra -Werror -fPIC -fvisibility=hidden -Iinclude $(CXXFLAGS) -c -o $@ $<

# RocksDB keeps the plugin's factory for good, so it must never be unloaded.
build/libeyewall_rocksdb.so: $(PLUGIN_OBJECTS)
	$(CXX) -shared -o $@ $^ -Wl,-soname,$(@F),-z,defs,-z,nodelete,-rpath,'$$ORIGIN' -lrocksdb -ldl -pthread

# These describe the checkout. A package fills the same templates with its own folders.
build/%.pc: include/%.pc.in
	@mkdir -p $(@D)
	sed 's|@LIBDIR@|$${pcfiledir}|; s|@INCLUDEDIR@|$${pcfiledir}/../include|; s|@VERSION@|$(VERSION)|' $< >$@

run: build/eyewall
	build/eyewall dev

# The linter runs vet on every package with all tags. The last two lines check
# the builds that the tags would hide: without DPDK, and the client without cgo.
lint: setup-test
	build/tools/golangci-lint run ./...
	cd bench && ../build/tools/golangci-lint run ./...
	go build -tags $(TAGS) ./...
	go vet ./cmd/... ./dataplane/...
	CGO_ENABLED=0 go build ./client/...

# Process tests all drive the one binary that EYEWALL_BIN names.
test soak: export EYEWALL_BIN := $(CURDIR)/build/eyewall

# The race detector watches the packages, whose tests run whole replicas in process.
# It would only slow the simulator, which has one thread, and the tests of processes.
test: lint build
	go test -race -vet=off -tags $(TAGS) -count=1 $$(go list -tags $(TAGS) ./... | grep -vE '/internal/sim$$|/test/')
	go test -vet=off -tags $(TAGS) -count=1 -timeout 20m -p 3 ./test/... ./internal/sim
	go test -C bench -vet=off -count=1 ./...

# The 20 minutes of chaos start first, and the other tests run beside them.
soak: setup-test build
	scripts/fuzz.sh
	EYEWALL_SOAK=1 go test -vet=off -tags $(TAGS) -count=1 -timeout 2h -p 3 ./test/... ./...
	scripts/simulate.sh 10000
	scripts/mutants/run.sh

# For example: make bench ARGS='--quick --only targets'
bench:
	scripts/bench.sh $(ARGS)

deb: build
	@rm -f build/eyewall_*.deb
	packaging/deb.sh build/eyewall build build

setup:
	@scripts/setup.sh build

setup-test: setup
	@scripts/setup.sh test

clean:
	rm -rf build
