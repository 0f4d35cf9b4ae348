"""Treatment regimes: their inputs, their Bellman equations, and the search for the best."""
