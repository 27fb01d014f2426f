"""Summaries, profiles and moments of fitted clusters."""
