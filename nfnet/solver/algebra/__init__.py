"""The systems that methods work on, their scaling, and arithmetic on their vectors."""
