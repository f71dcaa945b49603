name: heat        # the heat equation on the thermal block, from u = 0
blocks: [2, 2]    # blocks along each axis; three entries for the unit cube
resolution: null  # cells a side, a multiple of the block counts; null: about 48, or 12 in 3D
degree: 1         # of the Lagrange elements: 1 or 2
range: [1, 10]    # of each block's conductivity
duration: 0.05    # the final time
steps: 20         # implicit Euler steps; each gives a snapshot
