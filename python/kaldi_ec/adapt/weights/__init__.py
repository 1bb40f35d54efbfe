"""Per-phone feature weights for GMMs: those of Buzo et al. ("the paper"), and ones trained by MMI."""
