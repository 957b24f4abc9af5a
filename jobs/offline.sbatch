#!/bin/bash
# Builds a reduced model. Before its time is up the job stops, requeues itself, and goes on later.
#
#     sbatch jobs/offline.sbatch STUDY FOLDER [ARGUMENTS OF hpcrom run...]

# ---- Site settings. The environment and the options of sbatch override them. ----
#SBATCH --job-name=hpcrom
#SBATCH --ntasks=16
#SBATCH --time=04:00:00
##SBATCH --mem-per-cpu=2G
##SBATCH --account=...
##SBATCH --partition=...
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=hpcrom-%j.log
# module load ...; source ~/hpcrom-env/bin/activate
LAUNCHER=${LAUNCHER:-srun --mpi=$(hpcrom doctor --srun-plugin) --kill-on-bad-exit} || exit
RANKS_PER_SOLVE=${RANKS_PER_SOLVE:-1}
MARGIN=${MARGIN:-300}              # seconds before the time limit at which the run is to stop
MAX_RESTARTS=${MAX_RESTARTS:-20}
# ---- End of site settings. ----

set -u
study=${1:?give a study and a run folder}
folder=${2:?give a run folder}
shift 2
restarts=${SLURM_RESTART_COUNT:-0}
echo "== $(date '+%F %T'): job $SLURM_JOB_ID, start $((restarts + 1)), ${SLURM_NTASKS:-1} rank(s)"

command=(hpcrom run "$study" -o "$folder" --ranks-per-solve "$RANKS_PER_SOLVE")
for word in "$@"; do
    # A requeued job must not delete what it has done so far.
    [[ $word == --overwrite ]] && ((restarts > 0)) || command+=("$word")
done

watchdog=()
stop=
if end=$(date +%s -d "$(SLURM_TIME_FORMAT=standard squeue -h -j "$SLURM_JOB_ID" -o %e)" 2>/dev/null) &&
    ((end > $(date +%s))); then
    stop=$((end - MARGIN))
    seconds=$((stop - $(date +%s)))
    if ((seconds <= 0)); then
        echo "error: the job's time must be longer than MARGIN, $MARGIN s" >&2
        exit 2
    fi
    command+=(--time-limit "$((seconds / 3600)):$((seconds / 60 % 60)):$((seconds % 60))")
    # A factorization cannot be interrupted. srun turns the SIGTERM of timeout into SIGKILL,
    # which loses only the solves under way.
    watchdog=(timeout --foreground --kill-after=$((MARGIN / 4 + 1)) $((seconds + MARGIN / 2)))
else
    echo "warning: this job has no known end, so it will not requeue itself in time" >&2
fi

trap 'exit 143' TERM               # scancel: however the run ends, the job is not requeued
# shellcheck disable=SC2086
${watchdog[@]+"${watchdog[@]}"} $LAUNCHER "${command[@]}"
status=$?
printf -v now '%(%s)T' -1          # Not date: when a node is lost, SLURM kills it just now.

if ((status == 75)) || { ((status != 0)) && [[ $stop ]] && ((now >= stop)); }; then
    if ((restarts >= MAX_RESTARTS)); then
        echo "error: not finished after $restarts restarts; submit it again to go on" >&2
        exit 75
    fi
    echo "== requeueing after exit $status"
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
