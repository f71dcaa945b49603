name: pbdw  # state estimation: the error, β and the bounds against n
