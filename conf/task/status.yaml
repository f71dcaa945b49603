name: status  # list the stores and the running sweeps; verify=true checks every checksum
