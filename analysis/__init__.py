"""This package asks whether simulation and theory agree, with checks, statistics, campaigns and reports."""
