name: point  # v(xᵢ)
count: 25     # on a grid inside the domain
width: null   # not used by this kind
file: null    # a table of positions (x, y, z, and perhaps name), instead of the grid
component: 0  # which component of a vector field they read
