"""The Lightning modules, and what runs them."""
