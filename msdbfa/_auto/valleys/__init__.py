"""Clusters that valleys of low density keep apart, whatever their shapes and their number."""
