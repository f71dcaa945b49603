defaults: [thermal_block, _self_]
name: heat      # the heat equation on the thermal block, from u = 0
duration: 0.05  # the final time
steps: 20       # implicit Euler steps; each gives a snapshot
