"""The stages of ``AutoCluster``: read, sample, propose, choose, fit and describe."""
