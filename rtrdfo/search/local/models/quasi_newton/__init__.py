"""For many variables: a gradient from probes, and curvature from past gradients. It imports no other model."""
