name: existing        # a Dask scheduler that is already running
address: null         # such as tcp://host:8786 or tls://host:8786
scheduler_file: null  # instead of the address
tls_ca_file: null     # for tls://: the authority's certificate,
tls_cert_file: null   # the client's certificate,
tls_key_file: null    # and the client's key
ranks: 1              # the MPI ranks that each solve of your own solver runs on, on its worker's machine
timeout: 600          # the seconds to wait while there is no worker
