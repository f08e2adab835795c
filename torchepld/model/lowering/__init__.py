"""From the user's terms to the polynomial energy: places, operators, values and symmetry images.

Start with `lowering.py`. A term there has three parts, each with a module of its own: where it acts (`placement.py`,
and `images.py` for symmetry), its operator (`operators.py`), and its strength (`value.py`).
"""
