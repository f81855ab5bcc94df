#!/usr/bin/env bash
# Runs a whole study unattended. This small job holds the driver, which submits the workers' jobs.
#
#   sbatch deploy/study.sbatch SPEC DIR [CLUSTER_FILE]
#
# Submit it with cyclicdist's environment active. If it runs out of time, submit it again: it resumes.
#
#SBATCH --job-name=cyclicdist
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=24:00:00
#SBATCH --output=cyclicdist-%j.log
#SBATCH --signal=B:TERM@120
set -euo pipefail

usage="usage: sbatch study.sbatch SPEC DIR [CLUSTER_FILE]"
# The workers' jobs inherit this environment, and must not inherit this job's share of memory.
unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU

# With exec, the signal two minutes before the limit reaches the driver, which cancels its jobs.
exec cyclicdist run "${1:?$usage}" --out "${2:?$usage}" --cluster "${3:-deploy/cluster.toml}"
