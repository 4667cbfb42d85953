"""From images to visibilities. Each transform has a `forward` and its `adjoint`."""
