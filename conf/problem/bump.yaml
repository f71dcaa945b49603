name: bump      # a Gaussian carried across the unit square
resolution: 64  # cells a side
