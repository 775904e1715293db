"""What it takes to work under any of torch's modes, versions and devices. Nothing here solves a system."""
