# ∂u/∂t − ν u″ + c u′ = sin(ωt), from a bump. export_matrices.py writes the files.
defaults: [matrices]
parameters: {nu: [0.05, 1, log], c: [-2, 2], omega: [1, 6]}
mass: [{file: exported/M.mtx, coefficient: 1}]
operator:
  - {file: exported/K.mtx, coefficient: nu}
  - {file: exported/C.mtx, coefficient: c}
load: [{file: exported/f.npy, coefficient: "sin(omega * t)"}]
initial: [{file: exported/u0.npy, coefficient: 1}]
time: {end: 2, steps: 40}
inner_product: exported/X.mtx
coordinates: exported/x.npy
outputs: {mean: exported/f.npy}
