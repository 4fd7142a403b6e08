#!/usr/bin/env bash
# Runs the simulator on many seeds, in a process for each core.
#
#   scripts/simulate.sh [SEEDS [FIRST]]     # 10000 seeds from 1; JOBS=N sets the processes
#
# TEST=TestShardSeeds runs the seeds of clusters with several shards.
set -euo pipefail
cd "$(dirname "$0")/.."
seeds=${1:-10000} first=${2:-1} batch=250
export TEST=${TEST:-TestSeeds}
[[ $seeds =~ ^[1-9][0-9]*$ && $first =~ ^[1-9][0-9]*$ ]] || {
	echo "usage: $0 [SEEDS [FIRST]], both positive numbers" >&2
	exit 2
}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
go test -c -vet=off -o "$work/sim" ./internal/testkit/sim

run_batch() {
	local work=$1 from=$2 count=$3
	if "$work/sim" -test.run "^$TEST\$" -first "$from" -seeds "$count" >"$work/$from.out" 2>&1; then
		echo "seeds $from to $((from + count - 1)) pass"
	else
		echo "seeds $from to $((from + count - 1)) FAIL"
		grep -E -A1 -e "--- FAIL: $TEST/" -e 'replay:' -e '^(panic|fatal error):' "$work/$from.out" | cut -c1-300
		return 1
	fi
}
export -f run_batch

for ((done = 0; done < seeds; done += batch)); do
	echo "$((first + done)) $((seeds - done < batch ? seeds - done : batch))"
done | xargs -L1 -P "${JOBS:-$(nproc)}" bash -c 'run_batch "$@"' - "$work"
echo "all $seeds seeds pass"
