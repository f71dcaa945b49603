name: local      # worker processes on this machine, listening on loopback only
workers: null    # null: one for each core, up to 8
memory: null     # for each worker, such as 4GB; null: an equal share of the machine's
