defaults: [gaussian, _self_]
name: average  # the mean of v within `width` of xᵢ
