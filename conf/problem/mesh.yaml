name: mesh         # diffusion on your mesh, −∇·(k∇u) = source
file: ???          # triangles or tetrahedra: Gmsh, Abaqus, Nastran, MED or XDMF
parameters: ???    # {name: [low, high]}, or [low, high, log] for a logarithmic scale
conductivity: ???  # {region: value}, or one value for all; a value is a number or a formula
source: null       # {region: value}, or one value for all
dirichlet: null    # {boundary: value}
flux: null         # {boundary: value}, positive into the body; other boundaries are insulated
robin: null        # {boundary: {h: value, ambient: value}}
outputs: null      # {name: region or boundary}, the mean of u there
degree: 1          # of the Lagrange elements: 1 or 2
coercivity: null   # a formula that bounds the coercivity constant from below; null: computed
