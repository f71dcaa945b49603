name: sensors  # choose where to put sensors.count sensors
