# @package _global_
# the tutorial's two problems, side by side
sweep: {problem: "thermal_block,transport"}
