"""The No-U-Turn sampler, over the path and the parameters together."""
