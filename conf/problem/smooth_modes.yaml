name: smooth_modes  # diffusion with a = Σ θᵢ ψᵢ, for smooth ψᵢ that overlap
resolution: 48      # cells a side
modes: 8            # the number of ψᵢ, and so of parameters
