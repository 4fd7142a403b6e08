#!/usr/bin/env bash
# Compares stock db_bench and ldb on the local disk and through the plugin, with three replicas
# on loopback. Run `make build` first. It prints Markdown.
#
#   DURATION=3 ROUNDS=3 LONG=60 BASE_PORT=27400 DIR=build scripts/bench-plugin.sh [sync|read|fill|open]...
#
# DIR is on the disk to measure. "open" writes about 15 GB there.
set -euo pipefail
build=$(realpath "$(dirname "$0")/../build")
duration=${DURATION:-3} rounds=${ROUNDS:-3} long=${LONG:-60} base_port=${BASE_PORT:-27400}

"$(dirname "$0")/setup.sh" bench
work=$(realpath "$(mktemp -d "${DIR:-$build}/bench-plugin.XXXXXX")")
export EYEWALL_CLUSTER=$work/cluster/cluster.toml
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
	rm -rf "${work:?}"/*
}
trap 'stop_cluster; rm -rf "$work"' EXIT

start_cluster() {
	stop_cluster
	"$build/eyewall" init --dir "$work/cluster" --durability "$1" --base-port "$base_port" >/dev/null
	for id in 1 2 3; do
		"$build/eyewall" serve --dir "$work/cluster/$id" >"$work/$id.out" 2>&1 &
		replicas+=($!)
	done
	if ! "$build/eyewall" put --timeout 30s ready yes; then
		cat "$work"/*.out >&2
		exit 1
	fi
}

# tool local|wal|all NAME TOOL [ARG]... runs a tool on a database. It leaves its peak memory, in KiB, in $work/peak.
tool() {
	local files=$1 name=$2 preload='' flags=() out
	if [[ $files != local ]]; then
		preload=$build/libeyewall_rocksdb.so
		flags=("--fs_uri=eyewall://$EYEWALL_CLUSTER?name=$name&files=$files")
	fi
	if ! out=$(command time -f %M -o "$work/peak" env LD_PRELOAD="$preload" "${@:3}" --db="$work/$name" "${flags[@]}" 2>&1); then
		echo "$out" >&2
		return 1
	fi
	echo "$out"
}

# rate FILES NAME BENCHMARK [FLAG]... prints db_bench's operations per second.
# It looks at the clock only every ops_between_duration_checks operations of a thread.
rate() { tool "$1" "$2" db_bench --benchmarks="$3" --ops_between_duration_checks=50 "${@:4}" | grep -oP "$3\s*:.* \K\d+(?= ops/sec)"; }

forget() {
	rm -rf "${work:?}/$2"
	[[ $1 == local ]] || "$build/eyewall" rocksdb delete "$2"
}

median() { tr ' ' '\n' <<<"$*" | grep . | sort -g | awk '{ v[NR] = $1 } END { print v[int((NR + 1) / 2)] }'; }
ratio() { awk -v a="$1" -v b="$2" 'BEGIN { printf "%.2f", a / b }'; }

bench_sync() {
	echo "Synced fillrandom, in writes a second: the median of $rounds alternating runs of $duration s."
	echo "A bare write is eyewall bench --workload replicate, with one in flight."
	echo
	echo '| durability | threads | local WAL | files=wal | ratio | files=all | ratio | bare write |'
	echo '|---|---:|---:|---:|---:|---:|---:|---:|'
	for durability in memory disk; do
		start_cluster "$durability"
		for threads in 1 16; do
			local -A rates=()
			for ((round = 0; round < rounds; round++)); do
				for files in local wal all; do
					rates[$files]+=" $(rate "$files" db fillrandom --sync=1 --threads="$threads" --duration="$duration")"
					forget "$files" db
				done
				((threads > 1)) || rates[bare]+=" $("$build/eyewall" bench --workload replicate --in-flight 1 --duration "${duration}s" --json | grep -oP '"ops_per_sec": ?\K\d+')"
			done
			own=$(median "${rates[local]}") wal=$(median "${rates[wal]}") all=$(median "${rates[all]}")
			echo "| $durability | $threads | $own | $wal | $(ratio "$wal" "$own") | $all | $(ratio "$all" "$own") | $(median "${rates[bare]:--}") |"
		done
	done
}

bench_read() {
	local -A rates=()
	start_cluster disk
	for files in local all; do
		tool "$files" "$files" db_bench --benchmarks=fillseq,compact --num=3000000 >/dev/null
	done
	for ((round = 0; round < 2 * rounds + 1; round++)); do
		for files in local all; do
			rates[$files]+=" $(rate "$files" "$files" readrandom --use_existing_db --num=3000000 --duration="$duration")"
		done
	done
	own=$(median "${rates[local]}") all=$(median "${rates[all]}")
	echo "readrandom over 3 million keys with a warm cache, the median of $((2 * rounds + 1)) alternating runs of $duration s:"
	echo "local $own/s, files=all $all/s, ratio $(ratio "$all" "$own")."
}

bench_fill() {
	start_cluster disk
	own=$(rate local local fillrandom --duration="$long" --num=100000000)
	forget local local
	all=$(rate all db fillrandom --duration="$long" --num=100000000)
	echo "Unsynced fillrandom for $long s, disk mode: local $own/s, files=all $all/s, ratio $(ratio "$all" "$own")."
	tool all db ldb compact >/dev/null
	size=$("$build/eyewall" rocksdb list --json | grep -oP '"bytes":\K\d+')
	for ((waited = 0; waited < 60; waited++)); do
		used=$(du -sb "$work/cluster/1/rocksdb" 2>/dev/null | cut -f1) || continue
		((4 * used > 5 * size)) || break
		sleep 1
	done
	echo "After a compaction and $waited s, a replica's store has $((used / 1000000)) MB for a database of $((size / 1000000)) MB."
}

# cold NAME COMMAND... prints the milliseconds that ldb takes on an empty folder.
cold() {
	rm -rf "${work:?}/$1"
	local began=${EPOCHREALTIME/./}
	tool all "$1" ldb "${@:2}" >/dev/null
	echo $(((${EPOCHREALTIME/./} - began) / 1000))
}

bench_open() {
	local -A times=()
	local key=0x00000000000003E83030303030303030
	start_cluster disk
	echo "ldb on an empty folder, from its start to its exit, in ms: the median of $((2 * rounds + 1)) runs. Records have 1,000 bytes."
	echo
	echo '| tables | get, which opens read-only | put, which takes over | peak MiB of a full scan: local | files=all, cold |'
	echo '|---|---:|---:|---:|---:|'
	for mb in 200 2000; do
		tool local "$mb" db_bench --benchmarks=fillseq,flush --disable_wal --num=$((mb * 1000)) --value_size=1000 --compression_type=none >/dev/null
		tool local "$mb" ldb dump --count_only >/dev/null
		own=$(($(<"$work/peak") / 1024))
		tool all "$mb" ldb put moved in >/dev/null
		cold "$mb" dump --count_only >/dev/null
		times[peak$mb]="$own | $(($(<"$work/peak") / 1024))"
	done
	for ((round = 0; round < 2 * rounds + 1; round++)); do
		for mb in 200 2000; do
			times[get$mb]+=" $(cold "$mb" get --key_hex "$key")"
			times[put$mb]+=" $(cold "$mb" put a b)"
		done
	done
	for mb in 200 2000; do
		echo "| $mb MB | $(median "${times[get$mb]}") | $(median "${times[put$mb]}") | ${times[peak$mb]} |"
	done
}

(($#)) || set -- sync read fill open
echo "The local disk has $(df --output=fstype "$work" | tail -1)."
for part in "$@"; do
	echo
	"bench_$part"
done
