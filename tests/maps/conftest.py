from linear_maps import *  # noqa: F403 (its fixtures)
