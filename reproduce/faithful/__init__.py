"""Our method beside the authors' released code, on the same weights, inputs and noise."""
