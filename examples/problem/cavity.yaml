defaults: [python]
factory: cavity.py:Cavity
arguments: {resolution: 16}
weights: balanced
