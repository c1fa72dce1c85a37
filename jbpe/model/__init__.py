"""The model, as pytrees and pure functions. docs/model.md has the equations and references."""
