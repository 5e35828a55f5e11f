#!/usr/bin/env bash
# A campaign on several GPU nodes, with two ranks on each GPU, so that one computes while the other prepares.
#   sbatch --account=... --partition=... slurm/gpu.sbatch CAMPAIGN.toml FOLDER [more flags of soet run]
# Activate the environment that has soet first; the job inherits it. See docs/clusters.md.
#SBATCH --job-name=soet
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=8
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-gpu=32G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

campaign=${1:?give a campaign file}
results=${2:?give a results folder}

# One task compiles the kernels. Every rank then works on its own copy of that cache, so none can spoil another's.
export SOET_COMPILED=$results/.kernels-$SLURM_JOB_ID
trap 'rm -rf "$SOET_COMPILED"' EXIT
mkdir -p "$SOET_COMPILED"
CUPY_CACHE_DIR=$SOET_COMPILED srun --nodes=1 --ntasks=1 soet doctor || exit 2

# shellcheck disable=SC2016
srun --kill-on-bad-exit bash -c '
    CUPY_CACHE_DIR=$(mktemp -d "${SLURM_TMPDIR:-${TMPDIR:-/tmp}}/soet-kernels.XXXXXX") || exit 2
    cp -r "$SOET_COMPILED/." "$CUPY_CACHE_DIR"
    export CUPY_CACHE_DIR
    exec soet run "$@"' soet "$campaign" -o "$results" --device gpu "${@:3}" &
step=$!

# The early signal comes to this shell, which passes it on. The job is then requeued whatever becomes of the step, so a
# rank that is slow to stop, or is killed on its way out, cannot prevent that. A cancelled job ends before the requeue.
is_told=0 is_overdue=0 status=3
trap 'is_told=1; scancel --signal=USR1 "$SLURM_JOB_ID"; (sleep "${SOET_STOP_SECONDS:-180}" && kill -ALRM $$) &' USR1
trap 'is_overdue=1' ALRM
while ((!is_overdue)) && kill -0 "$step" 2>/dev/null; do
    wait "$step"
done
if ((!is_overdue)); then
    wait "$step"
    status=$?
fi
jobs -p | xargs -r kill 2>/dev/null

# Status 3 means that the same command resumes. A higher one is that of a task that was killed.
if ((status == 3 || (status > 3 && is_told))) && ((${SLURM_RESTART_COUNT:-0} < ${SOET_MOST_REQUEUES:-20})); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
