name: auto  # Firedrake where it is installed, else scikit-fem
