name: reduce  # build and save a reduced model: its error and bound against n
