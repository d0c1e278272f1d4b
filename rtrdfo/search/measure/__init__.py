"""Experiments at the centre: slopes, noise, units and stationarity. They spend evaluations, and build no model.

Within `search` it imports only `protocol`, `space` and `core`.
"""
