#!/usr/bin/env bash
# Runs three DPDK replicas on virtual devices, in a private network namespace,
# until Ctrl-C. It needs root, but no NIC and no huge pages, and leaves nothing behind.
#   scripts/dpdk-cluster.sh [af_packet|af_xdp|memif] [flags for eyewall init]
set -euo pipefail

die() {
	echo "dpdk-cluster: $1" >&2
	exit "$2"
}

driver=af_packet
if [[ $# -gt 0 && $1 != --* || ${1:-} == --help ]]; then
	driver=$1
	shift
fi
[[ $driver =~ ^(af_packet|af_xdp|memif)$ ]] || die "usage: $0 [af_packet|af_xdp|memif] [flags for eyewall init]" 2

if [[ -z ${EYEWALL_IN_NAMESPACE:-} ]]; then
	root=$(realpath "$(dirname "$0")/..")
	if [[ -z ${EYEWALL_BIN:-} ]]; then
		"$root/scripts/setup.sh" dpdk
		make -s -C "$root" build/eyewall
	fi
	sudo=()
	((EUID == 0)) || sudo=(sudo)
	exec "${sudo[@]}" env EYEWALL_IN_NAMESPACE=1 EYEWALL_BIN="$(realpath "${EYEWALL_BIN:-$root/build/eyewall}")" \
		unshare --net --mount "$0" "$driver" "$@"
fi
command -v ip >/dev/null || die "ip is missing; install iproute2" 4

dir=$(mktemp -d -t eyewall-dpdk.XXXXXX)
pids=()
clean_up() {
	trap '' INT TERM HUP
	((${#pids[@]} == 0)) || kill "${pids[@]}" 2>/dev/null || true
	wait
	for arena in "$dir"/cluster/*/nvm; do
		[[ ! -L $arena ]] || rm -f "$(readlink "$arena")"
	done
	rm -rf "$dir"
}
trap clean_up EXIT
trap 'exit 0' INT TERM HUP

# Hosts 1 to 3 are the replicas and host 4 is the benchmark. Host N is 10.77.0.N,
# on the veth dataN. The kernel is 10.77.0.254, on the bridge that joins them.
mount -t sysfs sysfs /sys
ip link set lo up
ip link add hub up type bridge
ip address add 10.77.0.254/24 dev hub
for host in 1 2 3 4; do
	# net_af_packet needs its pid XOR this index to be unique in the namespace.
	ip link add "hub$host" index "$((host * 4096 + 1))" up master hub type veth peer name "data$host" index "$((host * 4096))"
	ip link set "data$host" arp off up
	# With memif the bridge is only for the kernel's clients.
	[[ $driver != memif ]] || ip link set "hub$host" type bridge_slave isolated on
done

eal() {
	local host=$1 peer args="--no-pci --no-huge"
	if [[ $driver == af_xdp ]]; then
		args+=" --vdev net_af_xdp0,iface=data$host"
	elif [[ $driver == af_packet || $host != 4 ]]; then
		args+=" --vdev net_af_packet0,iface=data$host,framecnt=4096"
	fi
	for peer in 1 2 3 4; do
		if [[ $driver == memif ]] && ((host < peer)); then
			args+=" --vdev net_memif$peer,role=server,socket=eyewall-$host-$peer"
		elif [[ $driver == memif ]] && ((host > peer)); then
			args+=" --vdev net_memif$peer,role=client,socket=eyewall-$peer-$host"
		fi
	done
	echo "$args"
}

# wrapper NAME ARGS... writes a command that runs eyewall in this namespace.
wrapper() {
	local file=$dir/$1
	shift
	printf '#!/usr/bin/env bash\nexec %s"$@"\n' "$(printf '%q ' nsenter --target $$ --net --mount --wd \
		env "EYEWALL_CLUSTER=$dir/cluster/cluster.toml" "$EYEWALL_BIN" "$@")" >"$file"
	chmod +x "$file"
}
wrapper eyewall
wrapper bench bench --dataplane dpdk --eal "$(eal 4)" --local-addr 10.77.0.4

members=()
for id in 1 2 3; do
	members+=(--member "$id=10.77.0.$id:7400,control=127.0.0.1:740$id")
done
"$EYEWALL_BIN" init --dir "$dir/cluster" "${members[@]}" "$@" >/dev/null
for id in 1 2 3; do
	"$EYEWALL_BIN" serve --dir "$dir/cluster/$id" --dataplane dpdk --eal "$(eal "$id")" >"$dir/$id.log" 2>&1 &
	pids+=($!)
done

fail_with_logs() {
	tail -n 20 "$dir"/*.log >&2
	die "$1" 4
}
until [[ $("$dir/eyewall" status --json --timeout 1s 2>/dev/null) =~ \"leader\":\ *[1-9] ]]; do
	kill -0 "${pids[0]}" 2>/dev/null && kill -0 "${pids[1]}" 2>/dev/null && kill -0 "${pids[2]}" 2>/dev/null ||
		fail_with_logs "a replica has exited"
	((SECONDS < 60)) || fail_with_logs "no leader after a minute"
	sleep 0.2
done

sudo=${SUDO_USER:+sudo }
cat <<EOF
Three replicas are serving on net_$driver. In another terminal, try:

  # Any command, over kernel UDP:
  $sudo$dir/eyewall put greeting hello
  $sudo$dir/eyewall get greeting
  $sudo$dir/eyewall status

  # The benchmark, itself over DPDK:
  $sudo$dir/bench --workload replicate --duration 5s

  # Lose replica 1:
  ${sudo}kill -9 ${pids[0]}

The replicas' logs are $dir/{1,2,3}.log.
Ctrl-C stops the cluster and deletes its data.
EOF
wait
