"""Fluxes and detections on a difference."""
