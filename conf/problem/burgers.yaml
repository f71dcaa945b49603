name: burgers     # viscous Burgers: a hump with a shock, by amplitude, viscosity and time
resolution: 1000  # cells
