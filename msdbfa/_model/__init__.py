"""What a model is: its parameters, its constraints, its units and its predictions."""
