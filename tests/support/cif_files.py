"""Pieces of CIF files."""

ATOMS = "loop_\n_atom_site_label\n_atom_site_fract_x\n_atom_site_fract_y\n_atom_site_fract_z\n"


def cell(*constants):
    tags = ["length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"]
    return "".join(f"_cell_{tag} {value}\n" for tag, value in zip(tags, constants))


def spinel(symbol, atoms="Zn1 0.125 0.125 0.125\nCrM 0.5 0.5 0.5\nO 0.2616 0.2616 0.2616\n"):
    head = f"data_spinel\n_chemical_formula_sum 'Cr2 O4 Zn'\n_symmetry_space_group_name_H-M '{symbol}'\n"
    return head + cell(8.32, 8.32, 8.32) + ATOMS + atoms
