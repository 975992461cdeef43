"""Plots, HTML pages, and the folders that the commands write them to."""
