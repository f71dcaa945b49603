"""From a result to files, figures and a report."""
