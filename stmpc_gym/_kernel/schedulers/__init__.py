"""Costs, plans and features, worked out from observations alone."""
