"""The parts of M u′ + A(θ)u + N(u, θ) = f(θ, t) that a full and a reduced equation share."""
