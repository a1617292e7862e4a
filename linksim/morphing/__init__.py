"""Actuators, objectives, optimisers and policies."""
