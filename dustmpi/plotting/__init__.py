"""Every figure. Nothing here uses pyplot, so no display is needed."""
