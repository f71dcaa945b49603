name: status  # list the stores; verify=true checks every checksum
