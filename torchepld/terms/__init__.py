"""What a model is made of: one file per kind of term, and how it lowers to the energy."""
