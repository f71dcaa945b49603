name: python      # your Python function, which returns UFL forms, a residual or a solver
factory: ???      # file.py:function
arguments: null   # {name: value}, passed to the function
parameters: null  # {name: [low, high]}; they replace those that the function's result declares
files: []         # other files that decide the solutions, for the fingerprint
weights: null     # of the fields: balanced, or {field: weight}; null: 1, but balanced for a Residual with no inner_product
