"""Where paths come from: trajectories, scatterers, random draws, CDL models and files."""
