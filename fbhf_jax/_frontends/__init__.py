"""The front doors: each checks its input and states one inclusion."""
