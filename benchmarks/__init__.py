"""Ratios of speed and memory, and the figures of merit that the docs quote."""
