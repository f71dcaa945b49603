name: matrix  # any linear functionals
file: ???     # their m × N matrix: .mtx, .npz, .npy, .mat or a table
