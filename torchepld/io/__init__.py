"""Readers of run files and of other programs' files.

Each reader ends in one plain record, so that the code which uses it need not know the file's format.

    file                   reader                   record
    a run file (TOML)      runfile.read_run_file    RunFile
    CIF or mCIF            cif.read_crystal         Crystal, which cif.read_cif repeats into a Lattice
    TB2J's exchange.out    tb2j.read_exchange       Exchange
    phonopy's YAML file    phonopy.read_phonopy     Phonons
    OVF                    ovf.read_directions      one array of unit vectors

`imports.Import` makes a model of the middle three. Wherever a function takes a `key`, that is the run file's name for
the input, such as "import.cif", with which errors and warnings begin.
"""
