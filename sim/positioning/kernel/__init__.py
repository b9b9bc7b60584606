"""The compiled TDoA solver finds closed-form roots, refines them by weighted least squares, and chooses among them.

Ranges share an unknown offset. Centring them on their weighted mean is the same as weighting range differences by their
correlated covariance. Everything is scalar, so that it compiles quickly.
"""
