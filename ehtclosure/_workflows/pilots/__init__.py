"""Short annealed runs, which find the start of a quick image and of a posterior."""
