"""Every older format of files and pickles. Nothing imports this until one of them is opened."""
