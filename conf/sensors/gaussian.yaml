name: gaussian  # ∫ v exp(−|x − xᵢ|² / 2 width²)
count: 25     # on a grid inside the domain
width: null   # σ, or the radius of an average; null: a tenth of the domain's longest side
file: null    # a table of positions (x, y, z, and perhaps name), instead of the grid
component: 0  # which component of a vector field they read
