"""For very many variables: a quadratic in a few directions found at random, until full gradients do better."""
