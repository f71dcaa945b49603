name: transport   # the steps u = 1 on [0, θ], in L²(0, 1)
resolution: 1000  # cells
