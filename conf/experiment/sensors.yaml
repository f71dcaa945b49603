# @package _global_
# PBDW against the number and the width of the sensors
defaults: [{override /task: pbdw}]
sweep:
  sensors.count: 9,16,25
  sensors.width: 0.03,0.1
