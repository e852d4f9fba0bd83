"""Influence, standard errors, gradients of a fit and the choice of q. Private."""
