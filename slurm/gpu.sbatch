#!/usr/bin/env bash
# A campaign on several GPU nodes, with one rank per GPU.
#   sbatch --account=... --partition=... slurm/gpu.sbatch CAMPAIGN.toml FOLDER [more flags of soet run]
# Activate the environment that has soet first; the job inherits it. See docs/clusters.md.
#SBATCH --job-name=soet
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-task=1
#SBATCH --cpus-per-task=2
#SBATCH --mem-per-gpu=32G
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

campaign=${1:?give a campaign file}
results=${2:?give a results folder}

# One task compiles the kernels. Every rank then works on its own copy of that cache, so none can spoil another's.
export SOET_COMPILED=$results/.kernels-$SLURM_JOB_ID
trap 'rm -rf "$SOET_COMPILED"' EXIT
mkdir -p "$SOET_COMPILED"
CUPY_CACHE_DIR=$SOET_COMPILED srun --nodes=1 --ntasks=1 soet doctor

# shellcheck disable=SC2016
srun --kill-on-bad-exit bash -c '
    CUPY_CACHE_DIR=$(mktemp -d "${SLURM_TMPDIR:-${TMPDIR:-/tmp}}/soet-kernels.XXXXXX") || exit 2
    cp -r "$SOET_COMPILED/." "$CUPY_CACHE_DIR"
    export CUPY_CACHE_DIR
    exec soet run "$@"' soet "$campaign" -o "$results" --device gpu "${@:3}"
status=$?

# Status 3 means that the early signal came, and that the same command resumes. A cancelled job ends before this line.
if ((status == 3 && ${SLURM_RESTART_COUNT:-0} < ${SOET_MOST_REQUEUES:-20})); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
