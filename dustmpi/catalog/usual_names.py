"""What archives and authors call their columns, and what shows that a name is a coincidence."""

import re
from collections.abc import Iterable, Sequence

from dustmpi.catalog.unit_names import split_unit


def key(name: str) -> str:
    """A name with its case and punctuation removed: A_V, Av and A(V) are all "av"."""
    return re.sub(r"[\W_]", "", name.lower())


_BAND_NAMES = {
    "A0": "azerogspphot azero a0",
    "G": "aggspphot agval ag50 ag",
    "V": "av av50 extinctionv",
    "J": "aj",
    "H": "ah",
    "K": "ak",
    "Ks": "aks",
    "E(B-V)": "ebv ebminusv",
    "E(BP-RP)": "ebpminrpgspphot ebpminrpval ebpminrp ebprp",
    "E(J-K)": "ejk ejks",
    "E(?)": "reddening",
}
BANDS = {name: band for band, names in _BAND_NAMES.items() for name in names.split()}

# The extinction for each magnitude of a reddening, where one ratio is usual.
XP_REDDENING = "E(XP)"  # the E of Zhang, Green & Rix (2023), from Gaia's XP spectra
V_OVER_XP = 2.8
RATIOS = {
    "E(B-V)": "3.1 (A_V from E(B-V))",
    XP_REDDENING: f"{V_OVER_XP} (A_V from the E of Zhang, Green & Rix)",
}
XP_COLUMNS = {"modparallax", "errmodparallax", "errext", "chi2opt", "teffconfidence"}  # beside it, as `ext`

# Their HDF5 files have it in arrays. These are the UCDs of the elements that play a role.
XP_ELEMENTS = {
    "stellar_params_est[3]": "phys.absorption",
    "stellar_params_err[3]": "stat.error;phys.absorption",
    "stellar_params_est[4]": "pos.parallax",
    "stellar_params_err[4]": "stat.error;pos.parallax",
}

# Their authors document these as pc.
IN_PARSECS = ["distancegspphot", "rmedgeo", "rmedphotogeo", "rgeo", "rpgeo", "rest"]

UNITS = {
    **dict.fromkeys(["l", "b", "ra", "dec"], "deg"),
    **dict.fromkeys(["distance", "x", "y", "z"], "pc"),
    "parallax": "mas",
    **dict.fromkeys(["distance_modulus", "extinction"], "mag"),
}

NAMES = {
    "l": ["l", "glon", "gall", "lgal", "gallon", "gallong", "lii", "galacticlongitude"],
    "b": ["b", "glat", "galb", "bgal", "gallat", "bii", "galacticlatitude"],
    "ra": ["ra", "raicrs", "radeg", "raj2000", "ra2000", "alphaj2000", "rightascension"],
    "dec": [
        *["dec", "deicrs", "decicrs", "dedeg", "decdeg", "dej2000", "decj2000", "de2000", "dec2000"],
        *["deltaj2000", "declination", "decl", "de"],
    ],
    "distance": ["distance", "dist", "dist50", "distance50", "d", "weighteddist", *IN_PARSECS],
    "parallax": ["parallax", "plx", "plxvalue", "modparallax"],
    "distance_modulus": ["distancemodulus", "distmod", "dmod", "distmodulus", "modulus", "mu0", "dm0", "mm0"],
    "extinction": ["extinction", "ext", *BANDS],
    **{axis: [axis] for axis in "xyz"},
}
KEYS = {key for keys in NAMES.values() for key in keys}
LABEL = re.compile(r"(?i)(.*[\W_])?(id|name|koi|toi|label|designation|version|plate|field)")

# Beside these columns of DESI and the Legacy Surveys, EBV is from the map of Schlegel, Finkbeiner & Davis.
SFD_COLUMNS = re.compile(r"mwtransmission.*|brick(id|name|objid)|targetid|lsid")

# A distance modulus only if the unit or the user says so: also a star's number, a dispersion or a motion.
PERHAPS_MODULUS = ["dm", "mu", "mod"]

# What may be a distance under a name that is not recognised, or too short to trust. A cross-match's
# angDist and its like are angles, and eneg_dist is an error.
DISTANCE_HINT = re.compile(
    r"[dr](phot|spec|sun|helio|geo|med|50)?|dm|mu|mod|mm|"
    r"(?!.*(ang|sep|match|result|arc[ms]|err|sig|unc)|e(neg|pos|lo|up|hi)?dist).*dist.*"
)
PARALLAX_HINT = re.compile(r"(parallax|plx)(zp)?(c|corr?|corrected)|corr(ected)?(parallax|plx)")

# What tells how uncertain a value is, but is not its standard deviation.
NO_DEVIATION = re.compile(r"(?i)(^|[\W_])((i|inv_?)?var(iance)?|weight|snr|over_err(or)?)($|[\W_])")

# What tells a longitude from its latitude. Without it their names are alike, as in GLON and GLAT.
ANGLE_WORD = re.compile(
    r"lon(gitude)?|lat(itude)?|rightascension|declination|alpha|delta|^ra|^de(cl?)?|^[lb]|[lb]$"
)

# What joins and archives add to a name: gaia_source.ra, gaia_ra, ra_1, b_A0_x.
PREFIX = re.compile(
    r"(?i)(?!(e|err|error|sigma|pm|log)\.)([a-z_]\w*[./])+(?=[a-z_])|(gaia_?|g)?e?dr\d_|gaia_"
)
SUFFIX = re.compile(r"_(\d|x[a-z]?|y|lc)$")

# Where a table has both, the first is taken, as their makers advise. The user settles any other pair.
PREFERRED_TO: dict[str, Sequence[str]] = {
    "distance": NAMES["distance"][1:],
    "distancegspphot": ["dist", "dist50", "d", "rest"],
    # Bailer-Jones et al. (2021). The photogeometric distances have assumed a dust map.
    **dict.fromkeys(["rmedgeo", "rgeo"], ("distancegspphot", "rmedphotogeo", "rpgeo", "rest")),
    **dict.fromkeys(["rmedphotogeo", "rpgeo"], ("distancegspphot", "rest")),
    "weighteddist": ["dist"],  # astroNN
    "dist": ["d"],
    "parallax": ["plx", "plxvalue", "modparallax"],
    "plx": ["plxvalue", "modparallax"],
    "modparallax": ["plxvalue"],
    "extinction": NAMES["extinction"][1:],
    "azerogspphot": ["aggspphot", "ebpminrpgspphot", "agval", "ebpminrpval"],
    "aggspphot": ["ebpminrpgspphot"],
    "agval": ["ebpminrpval"],
    "a0": ["ag", "ebprp"],  # Gaia as VizieR names it
    "ag": ["ebprp"],
    "av50": ["ag50"],  # StarHorse
}

_QUALIFIERS = r"(;(meta\.main|pos\.heliocentric|stat\.median|stat\.mean|em\.[\w.]+))*"
UCDS = {
    role: form + _QUALIFIERS
    for role, form in {
        "l": r"pos\.galactic\.lon",
        "b": r"pos\.galactic\.lat",
        "ra": r"pos\.eq\.ra",
        "dec": r"pos\.eq\.dec",
        "distance": r"pos\.distance",
        "parallax": r"pos\.parallax(\.trig)?",
        "distance_modulus": r"phot\.mag\.distMod",
        "extinction": r"phys\.absorption(\.gal)?",
    }.items()
}

# UCDs that rule a column out, whatever its name. Archives assign some carelessly, so only clear ones count.
_NO_POSITION = r"^(phot|spect|time|stat\.error)"
CONTRARY_UCDS = {
    **dict.fromkeys(["l", "b"], _NO_POSITION + r"|^(phys|src|em)|^pos\.(ecliptic|supergalactic|eq|posang)"),
    **dict.fromkeys(["ra", "dec"], _NO_POSITION + r"|^phys|^pos\.(pm|galactic|ecliptic)"),
    "distance": _NO_POSITION + r"|ang.?dist|angsize|galactocentric",
    "parallax": _NO_POSITION,
    "distance_modulus": r"^(meta\.id|pos\.pm|spect|time|stat\.error)",
    "extinction": r"^(phys\.abund|pos|spect|time|meta\.(id|code)|stat\.error)",
    **dict.fromkeys("xyz", r"galactocentric|pos\.(eq|det|ecliptic)|^instr|redshift|^phot"),
}
# Descriptions that do.
CONTRARY_DESCRIPTIONS = {
    **dict.fromkeys(["ra", "dec"], r"^(?!.*(2000|icrs)).*\b[bj]?(1875|1900|1950)\b"),
    "distance": r"^[^,;(]*(galactocentric|angular|separation|(from|to) (the )?(\w+ )?cent(er|re))",
    "distance_modulus": r"^[^,;(]*apparent",
    **dict.fromkeys("xyz", r"galactocentric|equatorial|pixel"),
}
ERROR_DESCRIPTION = re.compile(
    r"(?i)\W*((mean|rms|standard|formal|1.sigma) )*(error|uncertainty|deviation)(?!.weighted)"
    r"|\S+ (error|uncertainty)$"
)
# A name or a description of all the dust along the line of sight, and not of that in front of the star.
TOTAL_COLUMN = re.compile(
    r"(?i)^(?!.*(units|scale|prior|calibrat)).*((?<![a-z])sfd|schlegel|planck|infinity|total (\S+ )?column)"
)
REDDENING_DESCRIPTION = re.compile(r"(?i)[^a-z]*(reddening|colou?r excess|E\(\w+-\w+\))")


def count_usual(names: Iterable[str]) -> int:
    """How many are usual names of a role, perhaps with a prefix or a unit."""
    return sum(key(PREFIX.sub("", split_unit(name)[0], count=1)) in KEYS for name in names)


def errors(name: str) -> list[str]:
    """What the error of a column may be called."""
    words = ["error", "err", "sigma", "sig", "std", "sd", "unc", "uncertainty"]
    return [f"e_{name}"] + [form for word in words for form in (f"{name}_{word}", f"{word}_{name}")]


def offsets(name: str) -> list[tuple[str, str]]:
    """What its errors below and above may be called."""
    ends = [("lower", "upper"), ("lo", "hi"), ("low", "high"), ("minus", "plus"), ("m", "p"), ("2", "1")]
    return [(f"e_{name}", f"E_{name}")] + [
        (f"{name}_{word}_{low}", f"{name}_{word}_{high}") for word in ("error", "err") for low, high in ends
    ]


def limits(name: str) -> list[tuple[str, str]]:
    """What its 16th and 84th percentiles may be called."""
    ends = [("lower", "upper"), ("lo", "hi"), ("low", "high"), ("low", "up"), ("16", "84"), ("p16", "p84")]
    pairs = [(f"{name}_{low}", f"{name}_{high}") for low, high in ends]
    pairs += [(f"b_{name}", f"B_{name}")]
    for middle, low, high in (
        ("50$", "16", "84"),
        ("val$", "percentile_lower", "percentile_upper"),
        ("med|est$", "lo", "hi"),
    ):
        if re.search(middle, name, flags=re.IGNORECASE):
            pairs.append((re.sub(f"(?i){middle}", low, name), re.sub(f"(?i){middle}", high, name)))
    return pairs
