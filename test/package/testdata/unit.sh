#!/usr/bin/env bash
# Becomes an instance of the installed unit, as systemd would start it. A directive that it
# does not know is an error, so that the unit cannot gain one that goes untested unnoticed.
#   unit.sh ID     (as root, in a mount namespace of its own)
set -euo pipefail

environment=(PATH=/usr/sbin:/usr/bin:/sbin:/bin) privileges=(--init-groups --inh-caps=-all) command=

read_environment() {
	[[ $1 == -* && ! -e ${1#-} ]] && return
	mapfile -t -O "${#environment[@]}" environment < <(sed -E '/^([#;]|$)/d; s/^(\w+=)"(.*)"$/\1\2/' "${1#-}")
}

while IFS= read -r directive; do
	value=${directive#*=}
	case $directive in
	ExecStart=*) command=$value ;;
	User=*) privileges+=(--reuid "$value") ;;
	Group=*) privileges+=(--regid "$value") ;;
	NoNewPrivileges=yes) privileges+=(--no-new-privs) ;;
	EnvironmentFile=*) read_environment "$value" ;;
	UMask=*) umask "$value" ;;
	ProtectSystem=full) for dir in /usr /etc; do mount --bind -o ro $dir $dir; done ;;
	ProtectHome=yes) for dir in /home /root; do mount -t tmpfs -o ro,mode=0 tmpfs $dir; done ;;
	Type=exec | Restart=* | RestartSec=*) ;; # these are for the supervisor
	Limit*) ;;                               # these only raise limits, which a container may forbid
	*)
		echo "$0 does not know $directive" >&2
		exit 1
		;;
	esac
done < <(sed -n "s/%i/$1/g; /^\[Service\]/,/^\[/{/^[A-Z]/p}" /lib/systemd/system/eyewall@.service)

# A shell splits a bare $NAME into words, as systemd does.
cd /
exec setpriv "${privileges[@]}" env -i "${environment[@]}" sh -fc "exec $command"
