#!/bin/sh
# A NodeManager health script: reports the node unhealthy when shuffled does not answer.
#
#   shuffled-health.sh STATE_DIR [SECONDS]
#
# YARN kills the containers of an unhealthy node, so the daemon gets SECONDS (default 60) to come
# back, which outlasts an upgrade. YARN looks for a line that starts with ERROR, and disregards a
# script that exits with anything but 0.

state_dir=$1
patience=${2:-60}
case $patience in *[!0-9]*) state_dir= ;; esac
if [ -z "$state_dir" ]; then
	echo "ERROR usage: $0 STATE_DIR [SECONDS]"
	exit 0
fi

# The auxiliary service links its programs here. A daemon that it never met has them on the PATH.
PATH=$state_dir/yarn/bin:$PATH
deadline=$(($(date +%s) + patience))
until answer=$(timeout 10 shufflectl status --state-dir "$state_dir" 2>&1); do
	if [ "$(date +%s)" -ge "$deadline" ]; then
		echo "ERROR shuffled has not answered for $patience s: ${answer:-timed out}"
		exit 0
	fi
	sleep 1
done
echo "shuffled is serving"
