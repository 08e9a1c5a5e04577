"""What is minimised: j with its limits and scalars, its curvature, and the terms with no solve."""
