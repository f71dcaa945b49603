"""The `romkit` command: configuration, cluster, tracking and figures. No numerics."""
