"""The default method: curves that are smooth in θ, with their own error. See docs/model.md."""
