"""The arguments of a call: checked, and brought to one dtype, device and layout."""
