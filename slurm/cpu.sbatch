#!/usr/bin/env bash
# A campaign on CPU nodes, with one rank per core.
#   sbatch --account=... --partition=... slurm/cpu.sbatch CAMPAIGN.toml FOLDER [more flags of soet run]
# Activate the environment that has soet first; the job inherits it. See docs/clusters.md.
#SBATCH --job-name=soet
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

srun --kill-on-bad-exit soet run "${1:?give a campaign file}" -o "${2:?give a results folder}" --device cpu "${@:3}"
status=$?

# Status 3 means that the early signal came, and that the same command resumes. A cancelled job ends before this line.
if ((status == 3 && ${SLURM_RESTART_COUNT:-0} < ${SOET_MOST_REQUEUES:-20})); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
