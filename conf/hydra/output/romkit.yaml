# @package hydra
# `unique` keeps runs of the same second apart.
run:
  dir: ${workspace}/runs/${now:%Y-%m-%d_%H-%M-%S}_${task.name}_${unique:}
sweep:
  dir: ${workspace}/runs/${now:%Y-%m-%d_%H-%M-%S}_sweep_${unique:}
  subdir: ${hydra.job.num}
