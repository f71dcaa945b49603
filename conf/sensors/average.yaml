name: average  # the mean of v within `width` of xᵢ
count: 25     # on a grid inside the domain
width: null   # the radius; null: a tenth of the domain's longest side
file: null    # a table of positions (x, y, z, and perhaps name), instead of the grid
component: 0  # which component of a vector field they read
