"""Makes one model from another: written out, batched, or with sensitivity equations."""
