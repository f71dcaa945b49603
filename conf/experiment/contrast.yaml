# @package _global_
# width decay as the conductivities' contrast grows
defaults: [{override /task: widths}]
train: {sampler: loguniform}
test: {sampler: loguniform}
sweep:
  problem.range: "[1,2],[1,10],[1,100],[1,10000]"
