name: dashboard  # start MLflow's UI on loopback, and print a link to the runs' charts
