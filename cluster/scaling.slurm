#!/bin/bash
# Strong and weak scaling on 1, 2, 4, ... ranks, up to the job's tasks. Writes scaling.csv and scaling.png.
#
#     sbatch cluster/scaling.slurm cluster/scaling.py [--size N] [--weak-size N] [--steps N]
#
# Submit it with pfcflow's environment active. Options before the script's name override those below.
#SBATCH --job-name=pfcflow-scaling
#SBATCH --ntasks=256
#SBATCH --exclusive
#SBATCH --time=00:45:00

study=${1:?give the path of scaling.py}
shift

ranks=()
for ((count = 1; count < SLURM_NTASKS; count *= 2)); do
    ranks+=("$count")
done

# pmi2 suits MPICH and its relatives; export SLURM_MPI_TYPE=pmix for Open MPI.
# Each point fills as few nodes as it can, as a job of that size would.
launcher="srun --mpi=${SLURM_MPI_TYPE:-pmi2} --nodes=1-$SLURM_JOB_NUM_NODES --distribution=block,Pack --ntasks"
exec python "$study" --ranks "${ranks[@]}" "$SLURM_NTASKS" --launcher "$launcher" "$@"
