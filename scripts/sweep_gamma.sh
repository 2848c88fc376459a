#!/usr/bin/env bash
# Runs a config at each γ that Malitsky and Mishchenko tried. Further arguments go to `train`:
#   scripts/sweep_gamma.sh configs/resnet18_adgd.yaml --set stop.epochs=30
# With --out DIR, each run gets a folder inside DIR. TRAIN names another `train` to run.
set -euo pipefail

train=${TRAIN:-$(dirname "${BASH_SOURCE[0]}")/train}
[[ ${1:-} == --config ]] && shift
if [[ $# -eq 0 || $1 == -* ]]; then
    echo "usage: $0 CONFIG [--out DIR] [arguments for train]" >&2
    exit 2
fi
arguments=(--config "$1")
shift
out=
while [[ $# -gt 0 ]]; do
    case $1 in
    --out) out=${2:?--out needs a folder} && shift ;;
    --out=*) out=${1#--out=} ;;
    *) arguments+=("$1") ;;
    esac
    shift
done

for gamma in 1 0.1 0.05 0.02 0.01; do
    status=0
    "$train" "${arguments[@]}" --set "rule.gamma=$gamma" ${out:+--out "$out/rule.gamma=$gamma"} ||
        status=$?
    # A divergence (3) is a result of the sweep. Anything else would fail the same way again.
    [[ $status -eq 0 || $status -eq 3 ]] || exit "$status"
done
