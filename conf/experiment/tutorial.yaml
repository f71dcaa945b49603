# @package _global_
# the tutorial's figures: the study and the nonlinear methods, on its two problems
sweep:
  problem: thermal_block,transport
  task: study,nonlinear
