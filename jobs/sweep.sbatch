#!/bin/bash
# Answers a table of points as a job array. Task i of n takes every n-th row, from the i-th on.
#
#     sbatch jobs/sweep.sbatch MODEL POINTS FOLDER [ARGUMENTS OF hpcrom solve...]
#
# POINTS is a CSV or TSV file in UTF-8: a header, then a point to a line. To join the answers:
#
#     awk 'NR == 1 || FNR > 1' FOLDER/part-*.csv > answers.csv

# ---- Site settings. The options of sbatch override them. ----
#SBATCH --job-name=hpcrom-sweep
#SBATCH --array=0-7
#SBATCH --ntasks=1
#SBATCH --time=00:30:00
##SBATCH --account=...
##SBATCH --partition=...
#SBATCH --output=hpcrom-sweep-%A-%a.log
# module load ...; source ~/hpcrom-env/bin/activate
export OMP_NUM_THREADS=1
# ---- End of site settings. ----

set -euo pipefail
model=${1:?give a model, a table of points and a folder}
points=${2:?give a table of points}
folder=${3:?give a folder for the answers}
shift 3
count=$SLURM_ARRAY_TASK_COUNT
if ((SLURM_ARRAY_TASK_MAX - SLURM_ARRAY_TASK_MIN + 1 != count)); then
    echo "error: the array must be a range with no gaps, such as 0-7" >&2
    exit 2
fi
task=$((SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN))

mkdir -p "$folder"
share=$(mktemp --suffix=.csv)
trap 'rm -f "$share"' EXIT
awk -v task="$task" -v count="$count" \
    '/^[ \t\r]*$/ { next } /^sep=/ || !seen++ || row++ % count == task' "$points" >"$share"
if (($(wc -l <"$share") < 2)); then
    echo "no points are left for task $task"
    exit 0
fi
hpcrom solve "$model" --points "$share" --csv "$folder/part-$(printf %04d "$task").csv" "$@"
