defaults: [gaussian, _self_]
name: point  # v(xᵢ)
