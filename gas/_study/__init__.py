"""Spending a budget: designs, the planner and the study file."""
