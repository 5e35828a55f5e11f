#!/usr/bin/env bash
# A campaign on CPU nodes, with one rank per core.
#   sbatch --account=... --partition=... slurm/cpu.sbatch CAMPAIGN.toml FOLDER [more flags of soet run]
# Activate the environment that has soet first; the job inherits it. See docs/clusters.md.
#SBATCH --job-name=soet
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

campaign=${1:?give a campaign file}
results=${2:?give a results folder}

srun --kill-on-bad-exit soet run "$campaign" -o "$results" --device cpu "${@:3}" &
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
