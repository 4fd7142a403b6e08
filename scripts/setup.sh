#!/usr/bin/env bash
# Installs what is missing, and nothing else.
#   scripts/setup.sh [build]   what building and running need
#   scripts/setup.sh dpdk      also what dpdk-cluster.sh needs
#   scripts/setup.sh test      also what lint and the tests need
#   scripts/setup.sh bench     also the benchmark's peers
set -euo pipefail
cd "$(dirname "$0")/.."

packages=(build-essential pkg-config libdpdk-dev librocksdb-dev libsnappy-dev liblz4-dev libzstd-dev zlib1g-dev)
case "${1:-build}" in
build) ;;
dpdk) packages+=(iproute2) ;;
test) packages+=(rocksdb-tools iproute2 ethtool nftables redis-server redis-tools chromium git strace openssl curl) ;;
bench) packages+=(rocksdb-tools iproute2 etcd-server redis-server redis-tools linux-perf time) ;;
*)
	echo "usage: $0 [build|dpdk|test|bench]" >&2
	exit 2
	;;
esac

if ! command -v go >/dev/null; then
	echo "setup: Go $(awk '$1 == "go" { print $2 }' go.mod) or later is needed, and is not on the PATH" >&2
	exit 1
fi

install_missing() {
	local installed missing=() sudo=()
	installed=$(dpkg-query -W -f '${db:Status-Status} ${Package}\n' "${packages[@]}" 2>/dev/null || true)
	for package in "${packages[@]}"; do
		grep -qxF "installed $package" <<<"$installed" || missing+=("$package")
	done
	((${#missing[@]})) || return 0

	if ((EUID != 0)); then
		if ! command -v sudo >/dev/null; then
			echo "setup: as root, run: apt-get install ${missing[*]}" >&2
			exit 1
		fi
		sudo=(sudo)
	fi
	echo "setup: installing ${missing[*]}"
	"${sudo[@]}" apt-get update -q
	"${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends \
		-o DPkg::Lock::Timeout=300 "${missing[@]}"
}

if command -v dpkg-query >/dev/null; then
	install_missing
else
	echo "setup: this is not Debian; assuming that the equivalents of these are installed: ${packages[*]}" >&2
fi

linter=build/tools/golangci-lint
if [[ ${1:-} == test && ! $linter -nt tools/go.mod ]]; then
	echo "setup: building $linter"
	go build -C tools -o "../$linter" github.com/golangci/golangci-lint/v2/cmd/golangci-lint
	touch "$linter"
fi
