#!/bin/bash
# Strong scaling: the same study on each number of ranks. Writes FOLDER/scaling.{json,png}.
#
#     sbatch jobs/strong-scaling.sbatch STUDY FOLDER [--set KEY=VALUE]...

# ---- Site settings. The environment and the options of sbatch override them. ----
#SBATCH --job-name=hpcrom-strong
#SBATCH --ntasks=16
#SBATCH --exclusive
#SBATCH --time=04:00:00
##SBATCH --account=...
##SBATCH --partition=...
#SBATCH --output=hpcrom-strong-%j.log
# module load ...; source ~/hpcrom-env/bin/activate
DRIVER=${DRIVER:-benchmarks/scaling.py}
LAUNCHER=${LAUNCHER:-"srun --mpi=$(hpcrom doctor --srun-plugin) --kill-on-bad-exit --ntasks={ranks}"} || exit
RANKS=${RANKS:-1 2 4 8 16}         # none above --ntasks
RANKS_PER_SOLVE=${RANKS_PER_SOLVE:-1}
# ---- End of site settings. ----

set -eu
study=${1:?give a study and a folder}
folder=${2:?give a folder}
shift 2
# shellcheck disable=SC2086
python "$DRIVER" "$study" -o "$folder" --launcher "$LAUNCHER" \
    --ranks $RANKS --ranks-per-solve $RANKS_PER_SOLVE "$@"
