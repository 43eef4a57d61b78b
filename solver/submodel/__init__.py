"""From the explored states to the matrix that the algorithms solve."""
