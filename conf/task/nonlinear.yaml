name: nonlinear  # the nonlinear methods beside POD; saves a model of each
