"""This package holds what theory expects: link budgets, bounds, predicted errors and queueing.

"The paper" is Yang, Bi and Zhang, "Deployment Optimization of Dual-functional UAVs for Integrated Localization and
Communication".
"""
