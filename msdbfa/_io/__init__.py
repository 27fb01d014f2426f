"""What leaves the package: saved files, pickles, text summaries and progress bars."""
