"""Places, archives and fingerprints: how stores and models are kept."""
