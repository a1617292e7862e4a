"""The validated description of a run, its files and presets, and the parts built from it."""
