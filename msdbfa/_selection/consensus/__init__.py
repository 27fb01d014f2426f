"""Choosing a clustering by the consensus of many cheap ones, as ``AutoCluster`` does."""
