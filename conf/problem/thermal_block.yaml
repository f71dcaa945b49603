name: thermal_block  # −∇·(a∇u) = 1 with u = 0 on the boundary, and a = θᵢ on block i
blocks: [2, 2]       # blocks along each axis; three entries for the unit cube
resolution: null     # cells a side, a multiple of the block counts; null: about 48, or 12 in 3D
degree: 1            # of the Lagrange elements: 1 or 2
range: [1, 10]       # of each block's conductivity; [low, high, log] for a logarithmic scale
