"""Transmitter, Channel, Receiver and FIMController as simpy processes, and their Simulation."""
