"""Problems that are built on least squares. Each one is solved by one or more ordinary solves."""
