# @package _global_
# width decay as the blocks multiply
defaults: [{override /task: widths}]
train: {size: 600}
basis: {size: 60}
sweep:
  problem.blocks: "[2,1],[2,2],[3,3],[4,4]"
