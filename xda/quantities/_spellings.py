"""Units as people write them, translated into the spellings that UDUNITS reads rightly."""

import re

#: The units of practical salinity, which is a number near 35 in the open ocean.
PRACTICAL_SALINITY = re.compile(r"(?i)p\.?s\.?u\.?|pss(-?(19)?78)?|practical[ _]salinity[ _]units?")
#: Spellings of the unit of percentages.
PERCENT = ("%", "percent", "pct")
_DEGREES = r"(?:°|º|deg(?:rees?)?\.?)"

# Whole unit strings that UDUNITS refuses or reads as something else. To it, "C" is a charge.
_WHOLE = (
    (rf"(?i){_DEGREES}?[ _]*(c|celsius|centigrade)|its-?90|degc90", "degC"),
    (rf"(?i){_DEGREES}?[ _]*(f|fahrenheit)", "degF"),
    (rf"(?i){_DEGREES}?[ _]*(k|kelvin)", "K"),
    (rf"(?i){_DEGREES}[ _]*(t|true)?", "degree"),
    (r"db", "dbar"),
    (r"(?i)\(0 ?- ?1\)|fraction|unitless|dimensionless|v/v", "1"),
    (r"(?i)o/oo|per[ _]?mill?e?|parts per thousand", "1e-3"),
    (r"(?i)oktas?|eighths", "0.125"),
    (r"(?i)tenths", "0.1"),
)
# Words within a unit string. To UDUNITS, "MBAR" is a megabar and "nmi" a billionth of a mile.
_WORDS = {
    "mb": "hPa", "mbar": "hPa", "hpa": "hPa", "gpm": "m", "gpdm": "dam", "nmi": "nmile",
    "kn": "knot", "mph": "(mile/hour)", "kph": "(km/hour)", "kmh": "(km/hour)", "mps": "(m/s)",
    "cfs": "(ft3/s)", "cumec": "(m3/s)", "cumecs": "(m3/s)", "pct": "percent",
    "fm": "fathom", "fms": "fathom", "kts": "knot", "inhg": "inHg",
    "ppmm": "(1e-6)", "ppmw": "(1e-6)", "ppbm": "(1e-9)", "ppbw": "(1e-9)",
}  # fmt: skip
_EXACT_WORDS = {"NM": "nmile", "Nm": "nmile"}
_PARTS = (
    (r"(?i)\s*(of )?water[ _]equivalent|\s+w\.e\.", ""),
    (rf"(?i){_DEGREES}[ _]*(c|celsius)\b", "degC"),
    (r"‰", "(1e-3)"),
    (r"/\s*(\d+)\s*(h|hr|hours?|min|d|days?)\b", r"/(\1 \2)"),  # mm/6h
    (r"\b([kcm]?m|k?g|W)(s|kg|m)(?=(\^|\*\*)?-\d)", r"\1 \2"),  # ms-1, kgm-2
    (r"(-\d)([a-z])", r"\1 \2"),  # kg m-2s-1
)
# Symbols in lower case, for a string that makes no sense in the case in which it is written.
_SYMBOLS = {"pa": "Pa", "kpa": "kPa", "w": "W", "k": "K", "j": "J", "dbz": "dBZ"}
_MOLAR = {"M": "mol/L", "mM": "mmol/L", "uM": "umol/L", "µM": "umol/L", "nM": "nmol/L"}
_SECOND_MEANINGS = {"Sv": "1e6 m3/s", **_MOLAR}
_WORD = re.compile(r"[A-Za-z]+")
# UDUNITS drops the zero of a temperature scale that has a factor. These are their absolute scales.
_ABSOLUTE = {"degC": ("K", 273.15), "degF": ("degR", 459.67)}
_FACTORS = (
    (r"(?i)^tenths (of )?(an? )?|^1/10 ?", "0.1 "),
    (r"(?i)^hundredths (of )?(an? )?|^1/100 ?", "0.01 "),
    (r"^(.*[^\d\s]) ?/ ?1(0+)$", lambda match: f"1e-{len(match[2])} {match[1]}"),
)
# The units with which a name may end. A short one counts only after a word that it suits.
_ENDINGS = (
    (r".*[a-z]", r"[kcm]m|ft|feet|fm|fathoms|met(?:er|re)s|inches|[hk]pa|mb|[md]bar|inhg"),
    (r".+", r"deg_?[cfk]|celsius|fahrenheit|kelvin|kts?|knots|mph|kph|kmh|mps|cfs|psu|pp[mb]v?"),
    (r".+", r"pct|percent|(?:[kcm]?m|[mu]?g|w|m3)_(?:per_)?(?:s|hr?|day|l|kg|m[23])"),
    (r".*(?:temp|tmp|dew|sst|tmax|tmin)[a-z_]*", r"[cfk]"),
    (r".*(?:depth|height|alt|altitude|elev|elevation)", r"m"),
    (r".*(?:pres|pressure)", r"pa"),
    (r".*(?:precip|precipitation|rain|rainfall|snow|snowfall)", r"in"),
)
_SPELLED_OUT = {"c": "degC", "f": "degF", "hpa": "hPa", "l": "L", **_SYMBOLS}


def unit_in_name(name: str) -> tuple[str, str]:
    """Split a name into its stem and the unit with which it ends, which may be "".

    >>> unit_in_name("Altitude_ft"), unit_in_name("wind_m_s"), unit_in_name("soil_5_cm")
    (('Altitude', 'ft'), ('wind', 'm/s'), ('soil_5_cm', ''))
    """
    for stem, unit in _ENDINGS:
        if match := re.fullmatch(f"({stem})_({unit})", re.sub("[ /]", "_", name.lower())):
            if "_per_" in f"{match[1]}_":
                break
            words = re.sub(r"^deg_?|per_", "", match[2]).split("_")
            return name[: match.end(1)], "/".join(_SPELLED_OUT.get(word, word) for word in words)
    return name, ""


def readings(units: str) -> list[str]:
    """Return the ways in which UDUNITS could be given a unit string, the likeliest first.

    >>> readings("KPA")
    ['KPA', 'kPa']
    """
    text = units.strip()
    for pattern, spelling in _WHOLE:
        if re.fullmatch(pattern, text):
            return [spelling]
    if re.search(r"[*x×] ?10+$", text):  # "mm*10" is written both for tenths and for tens
        return []
    for pattern, factor in _FACTORS:
        text = re.sub(pattern, factor, text)
    if scaled := re.fullmatch(r"(\d*\.?\d+(?:[eE][-+]?\d+)?)[ *]*(\D+)", text):
        size, scale = float(scaled[1]), next(iter(readings(scaled[2])), "")
        if size and scale in _ABSOLUTE:
            return [f"({size} {_ABSOLUTE[scale][0]}) @ {_ABSOLUTE[scale][1] / size}"]
        if scale == "K":
            return [f"{size} K"]
    text = re.sub(rf"(?i)\b(?:{PRACTICAL_SALINITY.pattern[4:]})(?!\w)", "(1e-3)", text)
    for pattern, spelling in _PARTS:
        text = re.sub(pattern, spelling, text)
    text = _WORD.sub(lambda w: _EXACT_WORDS.get(w[0]) or _WORDS.get(w[0].lower(), w[0]), text)
    found = [text]
    if text in _SECOND_MEANINGS:
        found.append(_SECOND_MEANINGS[text])
    # Letter case is ignored only in text that is all capitals, because "Mg" is not "mg".
    if text.isupper() or text in ("Km", "pa", "kpa", "Kpa", "KPa"):
        found.append(_WORD.sub(lambda w: _SYMBOLS.get(w[0].lower(), w[0].lower()), text))
    return found
