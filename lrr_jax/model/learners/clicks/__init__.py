"""Clicks, plays and purchases: lists of what happened, fitted for ranking."""
