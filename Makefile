# Every target installs the Debian packages that it lacks; see scripts/setup.sh.

TAGS    := dpdk
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo unknown)
LDFLAGS := -X github.com/eyewall-io/eyewall/internal/front/cli.version=$(VERSION)

TEST_PARTS := test-sim test-units test-packages test-processes

.PHONY: build run check test $(TEST_PARTS) lint soak bench deb clean setup setup-test build/eyewall libs build/libeyewall.so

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

# Otherwise each package's tests sleep for a second before they exit.
export GORACE ?= atexit_sleep_ms=0

GO_TEST := go test -vet=off -tags $(TAGS)

# The tests of these groups run no replica. The slow ones come first, so that the cores finish together.
# Those of SIM start no goroutine that shares anything, so the race detector would only make them several times slower.
SIM   := ./internal/testkit/sim ./internal/core/shard/... ./ganged/... ./nvm/... ./raftlog/... \
	$(addprefix ./internal/core/,caller wire state)
UNITS := $(patsubst %,./%/...,flashlog $(addprefix internal/,core consensus flash config storage sys))

# $(call except,A,B) lists the packages that match A and not B.
except = $(filter-out $(shell go list -e -tags $(TAGS) $2),$(shell go list -e -tags $(TAGS) $1))

# Without -count=1, Go's cache spares the tests that a change cannot have affected.
check: lint
	$(GO_TEST) $(SIM) $(UNITS)

# The parts run side by side, because tests of replicas spend much of their time waiting.
# The parts that only compute are niced: they use the idle time, and starve no replica.
test: lint build
	@$(MAKE) --no-print-directory --keep-going -j4 $(TEST_PARTS)

test-sim:
	nice $(GO_TEST) -count=1 -timeout 20m $(SIM)

# The flashlog's model has one thread too, unlike its other tests.
FLASHLOG_MODEL := ^TestCrashesAndFlips

test-units:
	@nice $(GO_TEST) -count=1 -timeout 20m -race -p 3 -skip '$(FLASHLOG_MODEL)' $(call except,$(UNITS),$(SIM))
	nice $(GO_TEST) -count=1 -timeout 20m -run '$(FLASHLOG_MODEL)' ./flashlog
	nice go test -C bench -vet=off -count=1 ./...

# Many of these run whole replicas in process, which is where the race detector sees most.
# It would only slow the simulator and the models beside it, which have one thread, and the tests of processes.
test-packages:
	@$(GO_TEST) -count=1 -timeout 20m -race $(call except,./...,$(SIM) $(UNITS) ./test/...)

test-processes:
	$(GO_TEST) -count=1 -timeout 20m -p 3 ./test/...

# The 20 minutes of chaos start first, and the other tests run beside them.
soak: setup-test build
	scripts/fuzz.sh
	EYEWALL_SOAK=1 $(GO_TEST) -count=1 -timeout 2h -p 3 ./test/... ./...
	scripts/simulate.sh 10000
	TEST=TestShardSeeds scripts/simulate.sh 3000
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
