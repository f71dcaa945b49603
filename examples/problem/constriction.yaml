defaults: [python]
factory: flows.py:constriction
arguments: {resolution: 8}
