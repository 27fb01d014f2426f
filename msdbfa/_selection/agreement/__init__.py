"""Choosing a clustering by the agreement of many cheap mixtures, as ``AutoCluster`` does."""
