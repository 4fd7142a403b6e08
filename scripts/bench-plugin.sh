#!/usr/bin/env bash
# Compares db_bench's synced writes on its local WAL and through the plugin, with three
# replicas on loopback. Run `make build` first. It prints a Markdown table.
#   DURATION=3 ROUNDS=3 BASE_PORT=27400 scripts/bench-plugin.sh [FOLDER ON THE DISK TO MEASURE]
set -euo pipefail
build=$(realpath "$(dirname "$0")/../build")
duration=${DURATION:-3} rounds=${ROUNDS:-3} base_port=${BASE_PORT:-27400}

if ! command -v db_bench >/dev/null; then
	echo "bench-plugin: db_bench is missing; install rocksdb-tools" >&2
	exit 1
fi
work=$(mktemp -d "${1:-$build}/bench-plugin.XXXXXX")
work=$(realpath "$work")
replicas=()

stop_cluster() {
	((${#replicas[@]})) || return 0
	kill "${replicas[@]}" 2>/dev/null || true
	wait "${replicas[@]}" || true
	replicas=()
	# In memory mode each replica's nvm links to a file on tmpfs.
	for nvm in "$work"/cluster/*/nvm; do
		if [[ -L $nvm ]]; then rm -f "$(readlink "$nvm")"; fi
	done
	rm -rf "$work/cluster"
}
trap 'stop_cluster; rm -rf "$work"' EXIT

start_cluster() {
	"$build/eyewall" init --dir "$work/cluster" --durability "$1" --base-port "$base_port" >/dev/null
	for id in 1 2 3; do
		"$build/eyewall" serve --dir "$work/cluster/$id" >"$work/$id.out" 2>&1 &
		replicas+=($!)
	done
	if ! "$build/eyewall" put --cluster "$work/cluster/cluster.toml" --timeout 30s ready yes; then
		cat "$work"/*.out >&2
		exit 1
	fi
}

# rate THREADS [NAME] prints writes per second, through the plugin if there is a name.
rate() {
	local preload='' flags=() out
	if (($# > 1)); then
		preload=$build/libeyewall_rocksdb.so
		flags=("--fs_uri=eyewall://$work/cluster/cluster.toml?name=$2")
	fi
	# db_bench looks at the clock only every ops_between_duration_checks writes of a thread.
	if ! out=$(LD_PRELOAD=$preload db_bench --benchmarks=fillrandom --sync=1 --threads="$1" --duration="$duration" \
		--ops_between_duration_checks=50 --db="$work/db" "${flags[@]}" 2>&1); then
		echo "$out" >&2
		return 1
	fi
	rm -rf "$work/db"
	grep -oP 'fillrandom\s*:.* \K\d+(?= ops/sec)' <<<"$out"
}

median() { printf '%s\n' "$@" | sort -n | sed -n "$((($# + 1) / 2))p"; }

echo "db_bench --benchmarks=fillrandom --sync=1: writes per second, the median of $rounds alternating runs of $duration s."
echo "The local WAL is on $(df --output=fstype "$work" | tail -1)."
echo
echo '| durability | threads | local WAL | plugin | ratio |'
echo '|---|---:|---:|---:|---:|'
for durability in memory disk; do
	start_cluster "$durability"
	for threads in 1 16; do
		own=() plugin=()
		for ((round = 0; round < rounds; round++)); do
			own+=("$(rate "$threads")")
			plugin+=("$(rate "$threads" "bench-$threads-$round")")
		done
		awk -v d="$durability" -v t="$threads" -v a="$(median "${own[@]}")" -v b="$(median "${plugin[@]}")" \
			'BEGIN { printf "| %s | %d | %d | %d | %.2f |\n", d, t, a, b, b / a }'
	done
	stop_cluster
done
