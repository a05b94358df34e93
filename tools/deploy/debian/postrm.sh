#!/bin/sh
set -e
# The state holds secrets. Map outputs are their engines' to delete, and the user may own some.
if [ "$1" = purge ]; then
	rm -rf /var/lib/shuffled
fi
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
fi
