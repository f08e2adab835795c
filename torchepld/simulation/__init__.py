"""A run, from its set-up to its last checkpoint. Begin with simulation.py, which uses most of the other files.

    before a run    setting_up, footprint, advice, description
    its steps       loop, stepper, starting, tempering, interrupts
    its samples     recording, conditions, damping, ring
    its folder      storage, shards, function_checks
    its processes   ranks

montecarlo.py puts some of the same parts together into a Monte Carlo reference.
"""
