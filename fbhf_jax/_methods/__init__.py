"""The methods: each chooses steps for the shared iteration, and knows nothing of f, g, h or e."""
