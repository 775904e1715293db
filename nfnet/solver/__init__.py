"""x = A⁺b, with derivatives. `docs/architecture.md` follows a solve through these modules."""
