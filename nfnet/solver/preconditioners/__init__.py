"""The preconditioners, through which the network's rules enter the iteration."""
