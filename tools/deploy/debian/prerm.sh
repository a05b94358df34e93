#!/bin/sh
set -e
if [ "$1" = remove ] && [ -d /run/systemd/system ]; then
	systemctl disable --now shuffled-hadoop.socket shuffled-tez.socket shuffled-spark.socket shuffled.service || true
fi
