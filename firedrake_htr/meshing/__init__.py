"""Meshes that are made from the user's: refined ones, fitted ones, and surfaces."""
