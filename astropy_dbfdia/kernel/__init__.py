"""The numerical core: trial designs, normal equations and solutions, on plain arrays."""
