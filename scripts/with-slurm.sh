#!/bin/bash
# Runs a command beside a private one-node SLURM, which ends with the command. Needs root.
#
#     scripts/with-slurm.sh COMMAND [ARGUMENT...]
#
# The daemons take any request without authentication, so they get a network of their own that
# has only loopback. That also keeps them from the ports of a site's SLURM. They get process ids
# of their own too, so no daemon or job outlives the command, however it ends.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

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
    mkdir "$folder/state" "$folder/spool"
    cat >"$SLURM_CONF" <<END
ClusterName=hpcrom
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
SlurmUser=root
AuthType=auth/none
CredType=cred/none
# A requeued job waits this many seconds; the default is 120.
AuthInfo=cred_expire=5
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=1
SlurmdParameters=config_overrides
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2
PartitionName=main Nodes=localhost Default=YES MaxTime=INFINITE State=UP
END
}

start() {
    hostname localhost
    mount -t tmpfs tmpfs /dev/shm  # MPICH names files here by job, and ids start at 1 each time.
    ip link set lo up
    # getaddrinfo takes a machine with no address but 127.0.0.1 to have no IPv4.
    ip address add 127.0.0.2/8 dev lo
    slurmctld -D >"$folder/slurmctld.log" 2>&1 &
    slurmd -D >"$folder/slurmd.log" 2>&1 &
    while ((SECONDS < 60)); do
        [ "$(sinfo --noheader --format=%t 2>/dev/null)" = idle ] && return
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
    export SLURM_CONF=$folder/slurm.conf HPCROM_PRIVATE_SLURM=1
    configure
    start
    "$@"
else
    [ "$(id -u)" = 0 ] || fail "starting SLURM needs root"
    install_missing
    folder=$(mktemp -d)
    trap 'rm -rf "$folder"' EXIT
    setpriv --pdeathsig KILL unshare --net --uts --pid --fork --kill-child --mount-proc \
        bash "$0" --inside "$folder" "$@"
fi
