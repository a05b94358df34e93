#!/bin/sh
# Neither enables nor starts the service. One that is running moves to the new version.
set -e
[ "$1" = configure ] || exit 0

if command -v systemd-sysusers >/dev/null; then
	systemd-sysusers shuffled.conf
elif ! getent passwd shuffled >/dev/null; then
	useradd --system --user-group --home-dir /var/lib/shuffled --shell /usr/sbin/nologin shuffled
fi

if [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
	# The sockets stay open meanwhile.
	[ -z "$2" ] || systemctl try-restart shuffled.service || true
fi
