defaults: [matrices]
parameters: {nu: [0.05, 1], c: [-2, 2]}
operator:
  - {file: exported/K.mtx, coefficient: nu}
  - {file: exported/C.mtx, coefficient: c}
  - {file: exported/M.mtx, coefficient: 1}
load: [{file: exported/f.npy, coefficient: 1}]
inner_product: exported/X.mtx
coordinates: exported/x.npy
outputs: {mean: exported/f.npy}
