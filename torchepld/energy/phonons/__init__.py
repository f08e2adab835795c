"""Sets of bosons: Einstein modes, plane waves, and moving atoms with their normal modes."""
