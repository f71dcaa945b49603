name: inline   # no processes: everything runs in the driver, for debugging
workers: null  # not used, so that a command can change to inline as it stands
memory: null   # not used, likewise
