defaults: [data]
snapshots: results/run*.vtu
parameters: results/settings.csv
