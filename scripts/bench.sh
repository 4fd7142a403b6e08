#!/usr/bin/env bash
# Runs the benchmarks against the peers, and writes the report to build/report.
#   scripts/bench.sh [--quick] [--only NAME,...] [--no-peers] [--profile DIR] [--list] [--help]
# It needs root: everything runs in private network and mount namespaces, so no port
# can clash, no packet leaves, and the tmpfs goes with the last process.
set -euo pipefail
root=$(realpath "$(dirname "$0")/..")
tools=$root/build/bench

if [[ -z ${EYEWALL_IN_NAMESPACE:-} ]]; then
	"$root/scripts/setup.sh" bench
	[[ -n ${EYEWALL_BIN:-} ]] || make -s -C "$root" build/eyewall
	go build -C "$root/bench" -o "$tools/" ./harness
	# The run itself reports a bad flag.
	if needs=$("$tools/harness" --needs "$@" 2>/dev/null) && [[ $needs == ./* ]]; then
		go build -C "$root/bench" -o "$tools/" "$needs"
	fi
	cc -O2 -Wall -Wextra -Werror -o "$tools/floor" "$root/bench/floor/floor.c"
	sudo=()
	((EUID == 0)) || sudo=(sudo)
	exec "${sudo[@]}" env EYEWALL_IN_NAMESPACE=1 EYEWALL_BIN="$(realpath "${EYEWALL_BIN:-$root/build/eyewall}")" \
		unshare --net --mount "$0" "$@"
fi

ip link set lo up
mount -t tmpfs -o size=75% eyewall-bench /dev/shm
exec "$tools/harness" --eyewall "$EYEWALL_BIN" --dir "$root/build" --out "$root/build/report" "$@"
