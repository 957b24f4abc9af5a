#!/bin/bash
# Runs a command beside a private two-node SLURM, which ends with the command. Needs root.
#
#     scripts/with-slurm.sh COMMAND [ARGUMENT...]
#
# The command and the controller run on the host `login`, and jobs on `node1` and `node2`, which
# scripts/slurm-host.sh makes. They share the folder $HPCROM_PRIVATE_SLURM/shared.
#
# The daemons take any request without authentication, so they get a network of their own with no
# way out. That also keeps them from the ports of a site's SLURM. They get process ids of their
# own too, so no daemon or job outlives the command, however it ends.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
scripts=$(dirname "$(realpath "$0")")

fail() {
    printf 'error: %s\n' "$*" >&2
    exit 1
}

has() {
    command -v "$1" >/dev/null
}

install_missing() {
    local packages=()
    has ip || packages+=(iproute2)
    if ! has sbatch && ! has slurmctld && ! has slurmd; then
        packages+=(slurmctld slurmd slurm-client)
    elif ! has sbatch || ! has slurmctld || ! has slurmd; then
        fail "part of a SLURM is installed here, and is left as it is; use another machine"
    fi
    # Debian's `srun --mpi=pmix` loads a library that only this package has.
    if has dpkg && ! dpkg -s libpmix-dev &>/dev/null; then
        packages+=(libpmix-dev)
    fi
    if ((${#packages[@]})); then
        has apt-get || fail "install these first: ${packages[*]}"
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
            "${packages[@]}" >/dev/null
    fi
}

configure() {
    mkdir "$folder/state" "$folder/shared"
    cat >"$folder/hosts" <<END
127.0.0.1 localhost
192.0.2.1 node1
192.0.2.2 node2
192.0.2.254 login
END
    cat >"$SLURM_CONF" <<END
ClusterName=hpcrom
SlurmctldHost=login
SlurmctldPort=16817
SlurmdPort=16818
SlurmUser=root
AuthType=auth/none
CredType=cred/none
# A requeued job waits this many seconds; the default is 120.
AuthInfo=cred_expire=5
# A lost node is given up, and its job cleared away, sooner than the defaults of 300 and 30 s.
SlurmdTimeout=10
KillWait=3
ReturnToService=2
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=1
SlurmdParameters=config_overrides
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/%n/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/%n/slurmd.pid
NodeName=node[1-2] CPUs=2
PartitionName=main Nodes=ALL Default=YES MaxTime=INFINITE State=UP
END
}

start() {
    mount --bind "$folder/hosts" /etc/hosts
    mount -t tmpfs tmpfs /run  # `ip netns` keeps its names here.
    ip link set lo up
    ip link add switch type bridge
    ip address add 192.0.2.254/24 dev switch
    # A bridge would take its address from a port, and change it when that node is lost.
    ip link set switch address 02:00:00:00:00:fe up
    "$scripts/slurm-host.sh" furnish login
    slurmctld -D >"$folder/slurmctld.log" 2>&1 &
    "$scripts/slurm-host.sh" boot node1
    "$scripts/slurm-host.sh" boot node2
    while ((SECONDS < 60)); do
        [ "$(sinfo --noheader --format='%D %t' 2>/dev/null)" = "2 idle" ] && return
        sleep 0.5
    done
    tail -n 20 "$folder"/*.log >&2
    fail "SLURM did not start"
}

(($#)) || fail "give a command to run"
if [ "$1" = --inside ] && (($$ == 1)); then
    folder=$2
    shift 2
    unset "${!SLURM@}" "${!SBATCH_@}" "${!SRUN_@}" "${!SQUEUE_@}" "${!SCANCEL_@}" "${!SINFO_@}"
    export SLURM_CONF=$folder/slurm.conf HPCROM_PRIVATE_SLURM=$folder
    # Jobs inherit these, and each host has its own /tmp.
    export TMPDIR=/tmp HPCROM_CACHE=/tmp/hpcrom-forms PYTEST_DEBUG_TEMPROOT=$folder/shared
    configure
    start
    "$@"
else
    [ "$(id -u)" = 0 ] || fail "starting SLURM needs root"
    install_missing
    folder=$(mktemp -d)
    trap 'rm -rf "$folder"' EXIT
    setpriv --pdeathsig KILL unshare --net --uts --ipc --pid --fork --kill-child --mount-proc \
        bash "$0" --inside "$folder" "$@"
fi
