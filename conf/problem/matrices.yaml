name: matrices       # your exported matrices: .mtx, .npz, .npy, .mat or HDF5; model.mat:A names one array
parameters: ???      # {name: [low, high]}, or [low, high, log] for a logarithmic scale
operator: ???        # [{file: A0.mtx, coefficient: a}, ...]
load: ???            # [{file: f.npy, coefficient: 1}, ...]
mass: []             # [{file: M.mtx, coefficient: 1}, ...], for a problem with `time`
initial: []          # [{file: u0.npy, coefficient: 20}, ...]; none: zero
time: null           # {end: 3, steps: 60}; also scheme: implicit_euler, crank_nicolson or bdf2, and table: FILE
inner_product: null  # a matrix; null: Euclidean
coordinates: null    # N × d, for sensors and pictures
fields: null         # {name: [start, stop]}, the unknowns of each field; null: one field
multipliers: null    # [p], the fields that are Lagrange multipliers; null: inferred, and said in the summary
weights: null        # of the fields: balanced, or {field: weight}; null: each has the weight 1
outputs: null        # {name: file}, each a vector ℓ for the output ℓ · u
coercivity: null     # a formula that bounds the coercivity constant from below; null: computed
