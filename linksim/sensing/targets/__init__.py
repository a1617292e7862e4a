"""The positions and velocities of scatterers, from received soundings."""
