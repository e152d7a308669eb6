"""Gymnasium environments whose true values are known."""
