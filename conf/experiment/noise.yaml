# @package _global_
# PBDW against the noise in the readings, which are about 5e-4
defaults: [{override /task: pbdw}]
sweep:
  pbdw.noise: 0,1e-8,1e-6,1e-5
