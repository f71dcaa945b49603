name: mesh         # diffusion on your mesh, c ∂u/∂t − ∇·(k∇u) = source
file: ???          # triangles or tetrahedra: Gmsh, Abaqus, Nastran, MED or XDMF
parameters: ???    # {name: [low, high]}, or [low, high, log] for a logarithmic scale
conductivity: ???  # {region: value}, or one value for all; a value is a number, or a formula in the parameters, t, x, y, z and u
source: null       # {region: value}, or one value for all
dirichlet: null    # {boundary: value}
flux: null         # {boundary: value}, positive into the body; other boundaries are insulated
robin: null        # {boundary: {h: value, ambient: value}}
outputs: null      # {name: region or boundary}, the mean of u there
degree: 1          # of the Lagrange elements: 1 or 2
coercivity: null   # a formula that bounds the coercivity constant from below; null: computed
capacity: null     # c, as {region: value} or one value for all, for a problem with `time`
initial: null      # u at t = 0, as {region: value} or one value for all, by default zero; with no `time`, where Newton's method starts
time: null         # {end: 3, steps: 60}; also scheme: implicit_euler, crank_nicolson or bdf2, and table: FILE
