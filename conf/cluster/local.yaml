name: local      # worker processes on this machine, listening on loopback only
workers: null    # solves at a time; null: as many as the cores hold, up to 8
memory: null     # for each worker's solve, with all its ranks, such as 4GB; null: an equal share of the machine's
ranks: 1         # the MPI ranks that each solve of your own solver runs on
