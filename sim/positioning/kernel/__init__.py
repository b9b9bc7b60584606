"""The compiled TDoA solver: closed-form roots, weighted refinement, and a choice among them.

Ranges share an unknown offset. Centring them on their weighted mean is the same as weighting range
differences by their correlated covariance. Everything is scalar, so that it compiles quickly.
"""
