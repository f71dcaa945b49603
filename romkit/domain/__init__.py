"""Where the states live: meshes, cells, and the positions of the unknowns."""
