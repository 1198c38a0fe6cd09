"""Clarabel, SCS and HiGHS, and any other conic solver through CVXPY."""
