"""The Polak-Ribière iteration."""
