"""Planning studies on top of the exact solver: fire flow, critical pipes and least-cost design."""
