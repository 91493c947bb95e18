"""The inclusion, the one step, the one driver, and what they return."""
