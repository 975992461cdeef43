"""The level loop of a power station's deaerator (Fathi, Korbicz and Ramirez), whole and in parts.

Units: psia, lb/hr, Btu/lb, ft³, inches of level, seconds. The paper gives the equations, the flows at rest, the gains
and most of the noise, but no dimensions. The other values are ours, chosen to meet the published ones exactly.
"""
