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

# If one rank is killed, the others must not wait for it.
options=(--mpi=pmix --kill-on-bad-exit)
# From Slurm 22.05 to 23.11, srun doesn't inherit this from the job.
[[ -z ${SLURM_CPUS_PER_TASK:-} ]] || options+=("--cpus-per-task=$SLURM_CPUS_PER_TASK")
[[ $(srun --help) != *--ignore-signals* ]] || options+=(--ignore-signals=TERM)

# Pre-emption sends SIGTERM to the ranks, which then write a checkpoint, and to this script. srun
# must not get it too, since it would pass it on as SIGKILL. So srun runs as a child, in a process
# group of its own, and the script waits on through the signal.
trap 'is_signalled=true' TERM
setsid srun "${options[@]}" "${TRAIN:-target/release/train}" "$@" &
step=$!
while true; do
    is_signalled=false status=0
    wait "$step" || status=$?
    $is_signalled || exit "$status"
done
