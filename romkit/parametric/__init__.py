"""The parameters θ: their box, formulas in them, and the runs that share them."""
