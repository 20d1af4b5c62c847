"""Features as points: their scaling, their nearest neighbours, and clusters that hide them."""
