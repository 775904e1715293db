"""The step from the contents of files to a system A x = b."""

from nfnet.io.system.assembly import LoadedSystem, read_system

__all__ = ["LoadedSystem", "read_system"]
