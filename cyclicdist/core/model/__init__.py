"""The model X = U_e B X + Z: true graphs, designs, and the moments that they imply."""
