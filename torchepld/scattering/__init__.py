"""What a probe sees: channels, wave vectors, neutron cross sections, and windows in time."""
