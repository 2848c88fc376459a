#!/usr/bin/env bash
# A sweep as a Slurm job array. Set the resources below for your cluster, then:
#
#   sbatch scripts/sweep.slurm --config configs/sweeps/gamma.yaml --out runs/gamma
#
# Each task takes its share of the runs. A pre-empted task is requeued and resumes them.
#SBATCH --job-name=autostep
#SBATCH --array=0-4
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --requeue
# SIGTERM a minute before the time limit, so that every run writes its checkpoint.
#SBATCH --signal=B:TERM@60
set -euo pipefail

# exec, so that the signal reaches `train` and not this shell.
exec "${TRAIN:-target/release/train}" sweep "$@" \
    --shard "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT"
