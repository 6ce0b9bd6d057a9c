#!/bin/bash
# Many nodes, with the frequencies split over groups of ranks. Each group holds its own copy of the matrix, so the
# groups hardly talk to each other.
#   sbatch slurm/many-nodes.sh JOB.toml [options of hpc-hops run]
#SBATCH --job-name=hops
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=32
#SBATCH --mem-per-cpu=2G
#SBATCH --time=4:00:00
#SBATCH --output=%x-%j.out

# Load your site's modules and activate the environment here, unless you do so before sbatch.
export OMP_NUM_THREADS=1

# One group on each node. Take fewer if the matrix does not fit on a node, and more if it fits several times.
groups=${HOPS_GROUPS:-$SLURM_JOB_NUM_NODES}

# A group is a run of consecutive ranks, and a block distribution keeps it together.
srun --distribution=block --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --kill-on-bad-exit=0 --wait=30 \
    hpc-hops run --set solver.method=frequency --set solver.groups="$groups" "$@"
