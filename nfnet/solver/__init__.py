"""x = A⁺b, and nothing else. The entry is `runner.solver.Solver`; see docs/architecture.md."""
