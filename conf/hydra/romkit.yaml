# Hydra's own copy of the settings would hold passwords as they were typed.
output_subdir: null
