"""The paper's whole simulation study, with our figures set beside the published ones."""
