name: gaussian  # ∫ v exp(−|x − xᵢ|² / 2 width²)
count: 25     # on a grid inside the domain
width: null   # σ, or the radius of an average; null: a tenth of the domain's longest side
file: null    # a table of positions (x, y, z, and perhaps name, field, component), instead of the grid
field: null   # the field that they read; null: the first
component: 0  # which component of a vector field they read
