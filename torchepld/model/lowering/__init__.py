"""From the user's terms to the polynomial energy: places, operators, values and symmetry images."""
