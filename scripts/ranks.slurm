#!/usr/bin/env bash
# One run on several ranks under Slurm. Build with --features mpi, set the resources below, then:
#
#   sbatch scripts/ranks.slurm runs/resnet --config resnet18_adgd --set batch_size=1024
#
# A pre-empted job is requeued, and resumes.
#SBATCH --job-name=autostep
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --requeue
# SIGTERM to the ranks a minute before the time limit, so that they write a checkpoint.
#SBATCH --signal=TERM@60
set -euo pipefail

folder=${1:?give the run folder, and then the arguments for train}
shift
if [[ -f $folder/config.yaml ]]; then
    set -- --resume "$folder"
else
    set -- "$@" --out "$folder"
fi
exec srun --mpi=pmix --kill-on-bad-exit "${TRAIN:-target/release/train}" "$@"
