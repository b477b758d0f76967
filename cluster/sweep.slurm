#!/bin/bash
# A sweep's driver as a small, long job. It submits the workers' jobs through dask-jobqueue.
#
#     sbatch cluster/sweep.slurm study.toml --cluster cluster/slurm.toml
#
# Where a login node allows long processes, `pfcflow sweep` with the same arguments does as well.
#SBATCH --job-name=pfcflow-driver
#SBATCH --ntasks=1
#SBATCH --mem=4G
#SBATCH --time=24:00:00
#SBATCH --signal=B:TERM@120

# With exec the signal reaches the driver, which cancels its workers' jobs. Submit again to continue.
exec python -m pfcflow sweep "$@"
