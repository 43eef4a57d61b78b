"""What the structure of a network says about states that nobody has explored."""
