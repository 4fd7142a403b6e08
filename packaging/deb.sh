#!/usr/bin/env bash
# Packs what is already built, and prints the package's path. It needs no root.
#   packaging/deb.sh BINARY LIBRARY_FOLDER OUTPUT_FOLDER
set -euo pipefail
umask 022

if (($# != 3)); then
	echo "usage: $0 BINARY LIBRARY_FOLDER OUTPUT_FOLDER" >&2
	exit 2
fi
binary=$(realpath "$1") libraries=$(realpath "$2") output=$(realpath "$3")
cd "$(dirname "$0")/.."

version=$(packaging/version.sh)
architecture=$(dpkg --print-architecture)
libdir=/usr/lib/$(dpkg-architecture -qDEB_HOST_MULTIARCH)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/debian/eyewall

# put PATH writes standard input to a file of the package.
put() { install -D -m "${2:-644}" /dev/stdin "$root$1"; }

install -D -s -m 755 "$binary" "$root/usr/bin/eyewall"
install -D -s -m 644 -t "$root$libdir" "$libraries/libeyewall.so.1" "$libraries/libeyewall_rocksdb.so"
ln -s libeyewall.so.1 "$root$libdir/libeyewall.so"
install -D -m 644 -t "$root/usr/include" include/*.h
for template in include/*.pc.in; do
	sed "s|@LIBDIR@|$libdir|; s|@INCLUDEDIR@|/usr/include|; s|@VERSION@|$version|" "$template" |
		put "$libdir/pkgconfig/$(basename "$template" .in)"
done
"$binary" completion bash | put /usr/share/bash-completion/completions/eyewall
"$binary" completion zsh | put /usr/share/zsh/vendor-completions/_eyewall
"$binary" completion fish | put /usr/share/fish/vendor_completions.d/eyewall.fish
put /lib/systemd/system/eyewall@.service <packaging/eyewall@.service
put /etc/default/eyewall <packaging/eyewall.default
install -D -m 644 -t "$root/usr/share/doc/eyewall" docs/*.md

install -D -m 755 -t "$root/DEBIAN" packaging/{postinst,prerm,postrm}
echo /etc/default/eyewall | put /DEBIAN/conffiles
echo 'activate-noawait ldconfig' | put /DEBIAN/triggers
echo "libeyewall 1 eyewall (>= $version)" | put /DEBIAN/shlibs
(cd "$root" && find lib usr -type f -print0 | sort -z | xargs -0 md5sum) | put /DEBIAN/md5sums

# dpkg-shlibdeps expects a source package around it.
echo 'Source: eyewall' >"$work/debian/control"
depends=$(cd "$work" && dpkg-shlibdeps -O --warnings=0 -xeyewall "$root/usr/bin/eyewall" "$root$libdir"/libeyewall{.so.1,_rocksdb.so})
depends=${depends#shlibs:Depends=}
# DPDK loads its drivers at run time, so no ELF file names them.
if [[ ! $depends =~ librte-eal([0-9]+) ]]; then
	echo "$0: $binary was built without DPDK; use make deb" >&2
	exit 1
fi
drivers=$(printf "librte-net-%s${BASH_REMATCH[1]}, " af-packet af-xdp memif)

control=$(<packaging/control.in)
fill() { control=${control/"@$1@"/"$2"}; }
fill VERSION "$version"
fill ARCHITECTURE "$architecture"
fill MAINTAINER "${DEBFULLNAME:-Eyewall developers} <${DEBEMAIL:-root@localhost}>"
fill SIZE "$(du -sk --apparent-size --exclude=DEBIAN "$root" | cut -f1)"
fill DEPENDS "$depends"
fill DRIVERS "${drivers%, }"
put /DEBIAN/control <<<"$control"

package=$output/eyewall_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zgzip -z6 --build "$root" "$package" >&2
echo "$package"
