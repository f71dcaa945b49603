name: inline  # no processes: everything runs in the driver, for debugging
