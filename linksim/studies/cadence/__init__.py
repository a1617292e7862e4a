"""The cadence study: is moving the elements worth it, and how often should they move?"""
