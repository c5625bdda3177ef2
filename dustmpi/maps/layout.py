"""The names and units in a map file. docs/reference/format.md describes them."""

# The newest format. A file states the oldest that describes it: 3 with `levels`; or else 1, unless its only
# fields are in `sky`.
FORMAT_VERSION = 3

DENSITY_UNIT = "1/pc"  # attenuation per pc

# What the groups `points`, `grid`, `sky` and `checks` may hold. Samples have the sample axis first.
FIELD_UNITS = {
    "mean": DENSITY_UNIT,
    "std": DENSITY_UNIT,
    "median": DENSITY_UNIT,  # this and the next are in lognormal maps alone
    "log_std": "",
    "std_ratio": "",
    "samples": DENSITY_UNIT,
    "extinction": "mag",
    "extinction_std": "mag",
    "extinction_samples": "mag",
}

# What the group `levels` may hold for its nodes, with the type of each.
NODE_FIELDS = {
    "mean": (DENSITY_UNIT, "f4"),
    "log_variance": ("", "f4"),
    "deviations": ("", "f2"),
    "unresolved": (DENSITY_UNIT, "f4"),
    "star_spacing": ("pc", "f4"),
    "samples": (DENSITY_UNIT, "f4"),
}
NODES_IN_CHUNK = 2048

# Where the posterior standard deviation is above this share of the prior's, the data say next to nothing.
INFORMED_BELOW = 0.95

# For each group of fields, the datasets that label its axes.
GROUP_AXES = {
    "points": ("xyz",),
    "checks": ("xyz",),
    "grid": ("x", "y", "z"),
    "sky": ("pixel", "distance"),
}
