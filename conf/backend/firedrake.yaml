name: firedrake  # built by scripts/install-firedrake
