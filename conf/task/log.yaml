name: log  # input=RUN_FOLDER: log a finished run's results to MLflow
