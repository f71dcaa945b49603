"""What users pass in, checked: arrays, named columns and choices."""
