defaults: [slurm, _self_]
name: pbs  # workers as PBS jobs
