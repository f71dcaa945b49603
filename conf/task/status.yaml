name: status  # list the stores, the kept bases and the running sweeps; verify=true checks every checksum
