"""Networks, and the blocks they share. They know tensors only: no data sets, no training."""
