#!/usr/bin/env bash
# Runs every fuzz target in turn. An input that fails is left in its package's testdata/.
#
#   scripts/fuzz.sh [INPUTS]     # for each target; 10000 unless given
# It counts inputs because Go's fuzzer can report its own time limit as a failure.
set -euo pipefail
cd "$(dirname "$0")/.."
each=${1:-10000}x
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
corpus=$(go env GOCACHE)/fuzz/eyewall

count=0
for dir in $(grep -rl --include='*_test.go' '^func Fuzz' . | xargs dirname | sort -u); do
	go test -C "$dir" -c -fuzz . -vet=off -tags dpdk -o "$work/test"
	for target in $(cd "$dir" && "$work/test" -test.list '^Fuzz'); do
		if ! (cd "$dir" && "$work/test" -test.run '^$' -test.fuzz "^$target\$" -test.fuzztime "$each" \
			-test.fuzzminimizetime 1s -test.fuzzcachedir "$corpus/$dir") >"$work/out" 2>&1; then
			cat "$work/out"
			echo "$dir $target FAILS"
			exit 1
		fi
		echo "$dir $target: $(grep -o 'execs: [0-9]*' "$work/out" | tail -n 1)"
		count=$((count + 1))
	done
done
echo "all $count fuzz targets pass"
