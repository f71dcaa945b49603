"""Meshes with named regions and boundaries, from the files of mesh generators."""
