"""Small-matrix algebra, integrators and loops. Nothing here knows of plants."""
