defaults: [python]
factory: nonlinear.py:Reaction
arguments: {resolution: 16}
