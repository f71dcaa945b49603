name: dashboard  # open MLflow's UI on the workspace, on loopback
