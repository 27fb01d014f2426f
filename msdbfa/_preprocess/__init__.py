"""Missing-value codes, identifiers, power transforms, principal components and metrics."""
