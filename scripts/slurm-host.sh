#!/bin/bash
# The hosts of scripts/with-slurm.sh, for use within its command.
#
#     scripts/slurm-host.sh boot NODE      starts it, with the /tmp that it had before
#     scripts/slurm-host.sh kill NODE      kills all its processes; their connections are closed
#     scripts/slurm-host.sh unplug NODE    cuts it off first, so it falls silent as at a power cut
#
# A node is a slurmd in namespaces of its own: network, host name, mounts, IPC and process ids.
# Its cable is a veth, whose end on the switch has the node's name.
set -euo pipefail
folder=${HPCROM_PRIVATE_SLURM:?run this within scripts/with-slurm.sh}
host=${2:?give an action and a node}
script=$(realpath "$0")

# Gives the present namespaces the host's name, /dev/shm, list of network devices and /tmp.
furnish() {
    local own=$folder/$host/tmp clone=${script%/*/*} path top
    hostname "$host"
    mount -t tmpfs tmpfs /dev/shm
    mkdir -p "$own" "/run/sys-$host"
    # MPI looks for devices in /sys. The rest of it stays, since slurmd needs the cgroups there.
    mount -t sysfs sysfs "/run/sys-$host"
    mount --bind "/run/sys-$host/class/net" /sys/class/net
    mount --bind "/run/sys-$host/devices/virtual/net" /sys/devices/virtual/net
    # What all hosts need may itself lie in /tmp.
    for path in "$folder" "$PWD" "$HOME" "$clone"{,/.venv,/.venv/bin/python}; do
        [[ -e $path && $(realpath "$path") =~ ^/tmp/([^/]+) ]] || continue
        top=${BASH_REMATCH[1]}
        mkdir -p "$own/$top"
        mountpoint -q "$own/$top" || mount --bind "/tmp/$top" "$own/$top"
    done
    mount --rbind "$own" /tmp
}

boot() {
    if [ -e "/run/netns/$host" ]; then
        ip link delete "$host"
        ip netns delete "$host"
    fi
    ip netns add "$host"
    ip link add "$host" type veth peer eth0 address "02:00:00:00:00:0${host#node}" netns "$host"
    ip link set "$host" master switch up
    ip -netns "$host" address add "192.0.2.${host#node}/24" dev eth0
    ip -netns "$host" link set lo up
    ip -netns "$host" link set eth0 up
    mkdir -p "$folder/$host/spool"
    nsenter --net="/run/netns/$host" unshare --uts --ipc --pid --fork --kill-child --mount-proc \
        "$script" init "$host" </dev/null >>"$folder/$host.log" 2>&1 &
    echo $! >"$folder/$host/pid"
}

# The node's first process. When it ends, the kernel kills all the others.
init() {
    furnish
    slurmd -D -b &
    wait
}

case $1 in
furnish | boot | init) "$1" ;;
kill | unplug)
    [ "$1" = kill ] || ip link set "$host" down
    kill -KILL "$(<"$folder/$host/pid")"
    ;;
*)
    echo "error: no action $1" >&2
    exit 2
    ;;
esac
