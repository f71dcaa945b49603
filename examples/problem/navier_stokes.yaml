defaults: [python]
factory: flows.py:navier_stokes
arguments: {resolution: 16}
