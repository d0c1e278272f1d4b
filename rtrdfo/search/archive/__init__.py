"""Every evaluation, in the user's variables: the cache, the pending points, the ranking and the incumbent."""
