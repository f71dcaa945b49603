name: study  # snapshots, widths and pbdw in one run
