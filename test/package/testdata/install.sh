#!/usr/bin/env bash
# Installs a package with dpkg, uses it as its documentation says, and purges it.
# It all happens in new namespaces, over throwaway layers, so the machine stays as it was.
#   install.sh PACKAGE CHECKOUT     (as root)
set -euo pipefail
if (($$ != 1)); then
	exec unshare --mount --net --pid --fork --kill-child --mount-proc bash "$0" "$@"
fi
set -x
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
unset EYEWALL_CLUSTER LD_LIBRARY_PATH PKG_CONFIG_PATH

# A new /run also hides the machine's service manager from the package's scripts.
mount -t tmpfs tmpfs /run
mkdir /run/work
cp "$1" /run/work/eyewall.deb
cp "$2/examples/c/keys.c" "$2"/test/package/testdata/{job,unit}.sh /run/work
cd /run/work
mount -t tmpfs tmpfs "$2"
for dir in /usr /etc /var /lib; do
	if [[ ! -L $dir ]]; then
		mkdir -p "/run/upper$dir" "/run/scratch$dir"
		mount -t overlay overlay -o "lowerdir=$dir,upperdir=/run/upper$dir,workdir=/run/scratch$dir" "$dir"
	fi
done
mkdir -p /run/upper/old-data
[[ ! -e /var/lib/eyewall ]] || mount --bind /run/upper/old-data /var/lib/eyewall
ip link set lo up

dpkg --install eyewall.deb
test -z "$(dpkg --verify eyewall)"
test "$(eyewall --version)" = "$(eyewall version)"
bash -c 'source /usr/share/bash-completion/completions/eyewall && complete -p eyewall'

if command -v systemd-analyze; then
	systemd-analyze verify --recursive-errors=no eyewall@1.service
fi
# Replica 1 takes the flags that the package suggests, and the others override them.
sed -i 's/^#EYEWALL_FLAGS/EYEWALL_FLAGS/' /etc/default/eyewall
echo 'EYEWALL_FLAGS="--resp 6382"' >/etc/default/eyewall-2
echo 'EYEWALL_FLAGS=' >/etc/default/eyewall-3
eyewall init --dir prod
for id in 1 2 3; do
	mv prod/$id /var/lib/eyewall/
	chown -R eyewall: /var/lib/eyewall/$id
	unshare --mount bash unit.sh $id &
done
export EYEWALL_CLUSTER=$PWD/prod/cluster.toml
bash job.sh
test "$(redis-cli -p 6379 get a)" = 1
test "$(redis-cli -p 6382 get a)" = 1
curl --fail --silent --show-error http://127.0.0.1:7480/healthz
for pid in $(jobs -p); do
	test "$(stat -c %U:%G "/proc/$pid")" = eyewall:eyewall
	grep -x $'CapEff:\t0*' "/proc/$pid/status"
	grep -x $'Umask:\t0077' "/proc/$pid/status"
done

read -ra flags <<<"$(pkg-config --cflags --libs eyewall)"
cc -o keys keys.c "${flags[@]}"
./keys "$EYEWALL_CLUSTER"
test "$(eyewall get account/bob)" = 30

pkg-config --exists eyewall-rocksdb
ldb=(env LD_PRELOAD=libeyewall_rocksdb.so ldb --db=db "--fs_uri=eyewall://$EYEWALL_CLUSTER?name=packaged")
"${ldb[@]}" --create_if_missing put colour blue
test "$("${ldb[@]}" get colour)" = blue

for pid in $(jobs -p); do
	kill "$pid"
	wait "$pid"
done
dpkg --purge eyewall
test ! -e /usr/bin/eyewall
test -e /var/lib/eyewall/1/replica.toml
echo "installed, used and purged"
