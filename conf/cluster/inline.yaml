name: inline   # no workers: everything runs in the driver, for debugging
workers: null  # not used, so that a command can change to inline as it stands
memory: null   # not used, likewise
ranks: 1       # the MPI ranks that each solve of your own solver runs on
