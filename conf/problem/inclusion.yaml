name: inclusion  # diffusion around a moving Gaussian inclusion: not affine
resolution: 48   # cells a side
width: 0.2       # the inclusion's σ
