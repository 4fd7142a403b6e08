#!/usr/bin/env bash
# Makes ROOT from a Containerfile's last stage, and holds it until it is killed. This machine's
# own Debian, under throwaway layers, stands in for the base image.
#   image.sh ROOT STEPS     (as root, in new mount and network namespaces)
set -euo pipefail
root=$1

mount -t tmpfs -o mode=755 tmpfs "$root"
cd "$root"
for dir in usr etc var bin sbin lib lib64; do
	if [[ -L /$dir ]]; then
		cp -P "/$dir" .
	elif [[ -d /$dir ]]; then
		mkdir -p "$dir" ".layers/$dir"/{upper,work}
		mount -t overlay overlay -o "lowerdir=/$dir,upperdir=$root/.layers/$dir/upper,workdir=$root/.layers/$dir/work" "$dir"
	fi
done
mkdir dev proc run tmp
mount --rbind /dev dev

# What the package depends on is installed already, so apt needs no source.
rm -rf etc/apt/sources.list etc/apt/sources.list.d/* etc/eyewall var/lib/eyewall
sed -i '/^eyewall:/d' etc/{passwd,group,shadow,gshadow}
# Names come from the test's hosts file alone.
rm -f etc/resolv.conf etc/hosts
echo 'nameserver 127.0.0.1' >etc/resolv.conf
touch etc/hosts

eval "$2"
echo built
exec sleep infinity
