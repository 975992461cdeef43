"""Fitting a plant to healthy logs: the likelihood and its search, alarm levels, time constants, identification.

The axis `unknowns` is that of θ, the vector of all that is being fitted.
"""
