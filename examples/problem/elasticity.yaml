defaults: [python]
factory: elasticity.py:make
