"""MUSIC, its scoring and bound, and the estimation of paths from pilots."""
