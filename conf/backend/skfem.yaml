name: skfem  # scikit-fem, which needs no compiler
