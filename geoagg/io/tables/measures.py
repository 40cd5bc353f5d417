"""How a header, a cell or a title says what a table's figures measure."""

# ruff: noqa: RUF001 (the patterns are in several scripts)
import re
import unicodedata
from dataclasses import dataclass, replace
from functools import cache, lru_cache

from geoagg.io.tables.cells import plain_words
from geoagg.settings.measures import MEASURES, Measure


@dataclass(frozen=True)
class Statement:
    """What `text` says of some figures: one of them is `scale` times `measure`."""

    text: str = ""
    measure: Measure | None = None
    scale: float = 1
    names_area: bool = False  # by a word such as "area" or "sown"
    is_other: bool = False  # neither an area nor a share: production, yield, a number of farms
    has_unit: bool = False
    has_scale: bool = False  # whether thousands or the like are in `scale` or `measure` already

    def times(self, scale: float) -> "Statement":
        """The statement in thousands, or another `scale`. One of shares is left as it is."""
        if scale == 1 or (self.measure is not None and not self.measure.is_area):
            return self
        scaled = replace(self, scale=self.scale * scale, has_scale=True)
        if self.measure == MEASURES["ha"] and scaled.scale >= 1000:
            return replace(scaled, measure=MEASURES["kha"], scale=scaled.scale / 1000)
        return scaled

    def __bool__(self) -> bool:
        return self.names_area or self.is_other or self.has_unit or self.scale != 1


# All patterns are for `plain_words`. An abbreviation counts only where a phrase ends.
_END = r"(?=\.? ?(?:$|[)\],;:(\[]|- |(?:19|20)\d\d))"
_AREA_UNITS = {
    rf"hectar(?:e|ea)s?|hektar\w*|ettari|гектар\w*|公顷|公頃|ヘクタール|헥타르|(?:has?|га){_END}": (
        "ha",
        1,
    ),
    r"hm\^?2": ("ha", 1),
    "kha": ("kha", 1),
    "mha": ("kha", 1000),
    rf"acres|(?:acre|ac){_END}": ("acres", 1),
    r"km\^?2|qkm|sq\.? ?kms?|square kilomet\w+": ("km2", 1),
    r"m\^?2|qm|sq\.? ?m|square met\w+": ("m2", 1),
    r"sq\.? ?mi|square miles?": ("acres", 640),
    r"sq\.? ?ft|square feet": ("m2", 0.3048**2),
    r"de[ck]ares?|dekar|daa|dun[au]ms?": ("ha", 0.1),
    r"feddans?": ("ha", 0.42),
    r"manzanas": ("ha", 0.7),
    rf"rai{_END}|ไร่": ("ha", 0.16),
    rf"mu{_END}|亩": ("ha", 1 / 15),
    r"(?<=[(\[])ares?(?=[)\]])|^ares$|(?<=en )ares|(?<= - )are$|(?<=in )ar(?:es)?$": ("ha", 0.01),
}
_FRACTIONS = {
    rf"(?<!\d )%|percent(?:age)?|per cent|prozent|porcentaje|pct|pc{_END}": ("percent", 1),
    "shares?|fraction|proportion": ("share", 1),
}
_THEN_UNIT = rf"(?=\.? ?(?:{'|'.join(_AREA_UNITS)}))"  # for words that have other meanings too
_SCALES = {
    rf"[亿億]{_THEN_UNIT}": 1e8,
    r"crores?|千万": 1e7,
    r"millions?|millones|milhoes|millionen|mio|mln|mill?\.|млн|миллион\w*|juta|trieu|百万"
    r"|(?:x ?)?1(?:[ ,.']?000){2}|mn(?= ha)|mil[jiy]o[en]\w*|milhao|백만"
    rf"|(?:milj|mill){_THEN_UNIT}": 1e6,
    r"lakhs?|lacs?|100[ ,.]?000|100k|十万|hundreds? (?:of )?thousands?": 1e5,
    rf"10[ ,.]?000|10k|万|(?:萬|(?<!\w)만){_THEN_UNIT}|tens? (?:of )?thousands?": 1e4,
    r"(?:x ?)?1[ ,.']?000s?|['\u2018\u2019]?000['\u2019]?s?|thous(?:ands?)?|ths|thsd|tsd|tausend"
    r"|tys|тыс\w*|тис|千|milliers?|migliaia|miles de|milhares|ribu|nghin|tusen\w*|พัน(?=ไร่)"
    r"|thsnd|duizend\w*|tusind\w*|tuhat\w*|tuhan\w+|tukst\w*|tis[iu]c\w*|tysi[ae]c\w*|hiljad\w+"
    r"|хиляд\w+|тисяч\w*|χιλιαδ\w+|millares de"
    r"|(?:k|th|thou|bin|mil|mila|mille|miles|mii|ezer|tis|ngan|ha[zj]ar|хил|χιλ|हजार|هزار|ألف|천)"
    + _THEN_UNIT: 1e3,
    r"['\u2018\u2019]00|hundreds?|(?<=[(\[])1?00(?= )"
    rf"|(?:(?:x ?|(?<=\bin ))100|百){_THEN_UNIT}": 1e2,
}
_MASS = (
    r"(?:metric )?ton(?:ne|elada|nen|nellate)?s?|kgs?|kilogram\w*|quilogramas|hg|quint(?:al\w*|aux)"
    r"|bushels?|bales?|cwt|lbs?|pounds|sacas|kuintal|тонн\w*|центнер\w*|吨|公斤|톤|ตัน"
)
_SHORT_MASS = r"t|g|mt|tm|tn|kt|dt|q|qq|qx|bu|hl|ц|т"
_AREA_NOUNS = (
    r"areas?|acreage|superficies?|superfici|surfaces?(?! water)|sup|surf|land under|areal|luas"
    r"|(?:anbau|ernte|boden)?flachen?|oppervlakte|powierzchnia|alani?|dien tich|площад\w+"
    r"|面积|面積|면적|เนื้อที่|พื้นที่"
)
_AREA_KINDS = (
    r"planted|sown|seeded|harvested|sembrad[ao]s?|cosechad[ao]s?|siniestrada|plantada|colhida"
    r"|beteelde|geoogste|panen|tanam|ekilen|посевн\w+|播种|种植|作付|재배|เพาะปลูก|เก็บเกี่ยว"
)
_OTHER_UNITS = (
    rf"(?<=[(\[])(?!{_AREA_NOUNS})[^()/]+/ ?(?:{'|'.join(_AREA_UNITS)})|"  # anything by the hectare
    rf"(?:{_MASS}|{_SHORT_MASS}|[$€£]) ?(?:/|x|per|por|pro|par|je)? ?(?:ha|hect\w+|acres?|ac|га)"
    r"|(?:sc|m3|l|kr|chf|eur|rs) ?/ ?(?:ha|acre)|(?:ha|acre) ?\^?[-\u2212]1"
    rf"|(?:per|por|pro|par|je) (?:ha|hect\w+|acre|km2)|{_MASS}|dollars|euros?|reais|pesos|usd"
    r"|[$€£](?=[ \d)\],/]|$)"
    rf"|(?:(?<=[(\[])|(?<=00 )|(?<=\bin )|(?<=ths )|^)(?:{_SHORT_MASS}|no\.|head)(?=[)\],;]|$)"
    r"|ต่อไร่|^(?:number|anzahl)$"
)
_NEVER_AREAS = (
    r"(?:number|no\.?|numero|nombre) (?:of |d[e'] ?)?(?:\w+ )?(?:farm|hold|busi|oper|estab|expl)\w*"
    r"|^(?:farm(?:er)?s|hold(?:er|ing)s|households|explo[it]+a[ct]ione?s|rank)$"
    r"|standard (?:error|deviation)s?|margins? of error|confidence (?:interval|limit)s?|rse|cv"
    r"|(?:average|mean|median) (?:(?:farm|field|holding) )?size|^(?:change|difference)|单位面积"
)
_RATES = (
    r"(?<!high )(?<!high-)yields?|yld|verim|rendi?(?:miento|mento|ement)?|rdt|resa|\w*ertrag"
    r"|produ[ck]?tivi\w+|prices?|prec[ie]o\w*|preco|prix|урожайность|单产|単収"
)
_AMOUNTS = (
    r"\w*produ(?:ction|ccion|cao|zione|ktion|ksi)(?! (?:forest|land|system|zone))"
    r"|prod|produzida|output|quantity|qty|quantidade|volumen?|erntemenge|anzahl|betriebe|population"
    r"|\w*opbrengst|zbiory|uretim|san luong|валовой сбор|产量|収穫量|생산량|ผลผลิต"
)
# "Farms of 5 ha or more" and "under 1000 acres" describe a class, and not its figures.
_SIZE_CLASS = re.compile(
    r"(?:(?:under|over|than|least|to|ab|bis|unter|[<>]=?) ?\d[\d ,.]*"
    r"|(?<![\w,.'])(?<!\d )(?:[1-9]\d?(?:[.,]\d)?|[1-9]00[-\u2013]1[ ,.]?000) ?)"
    r"(?:ha|hectares?|acres?|k?m2)\b|\d+ (?:ha|hectares|acres) (?:or|and|und) (?:more|over|mehr)"
)
_BARE_SCALE = re.compile(rf"(?:^|[(\[]|\b(?:in|en|em) )(?:{'|'.join(_SCALES)})(?:$|[)\]])")
_LINKS = r"in|en|em|of|de|da|do|under|the"
_NO_SCALES = f"{_AREA_NOUNS}|{_AREA_KINDS}|{_LINKS}|units?|total|net|gross"
_BEFORE_UNIT = rf"[(\[](?:[^()]*[,;:] ?)?([^(),;:]*?) ?(?<![a-z])(?:{'|'.join(_AREA_UNITS)})"
_BEFORE_HECTARES = r"(?:,|\b(?:in|en|em)) ([^\W\d]+)\.? (?:ha|he[ck]ta\w+)$"
# Between the scale and the unit of "1000ha", or of "千ha" in a script that has no spaces.
_JOINED_SCALE = re.compile(rf"(?:(?<=00)|(?<=00s)|(?<=[\u1100-\u9fff]))(?=[a-zа-я]){_THEN_UNIT}")
_POWER_OF_TEN = re.compile(r"(?<![\d.])(?:10\^|1[eE]\+?0?|10(?=[²³⁴⁵⁶]))([2-6²³⁴⁵⁶])(?!\d)")


@cache
def _pattern(words: str) -> re.Pattern[str]:
    """Compile alternatives to match as whole words.

    One may follow a number, as in ``1000ha``, if it is not a number itself.
    """
    words = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", words))
    return re.compile(rf"(?<![a-zа-я])(?!(?<=\d)[\d%])(?:{words})(?![a-zа-я]|(?<=\d)\d)")


def _normalised(text: str) -> str:
    """The text as the patterns expect it: plain words, with scales and units set apart.

    ``mil ha`` is a thousand hectares, but a column ``mil_ha`` is of millet.
    """
    text = re.sub("(?i)_(m?t|bu)$", r" (\1)", text)
    text = re.sub("(?<![A-Za-z])Mg(?![a-z])", "t", text)  # where MG is Minas Gerais
    text = _POWER_OF_TEN.sub(lambda found: str(10 ** unicodedata.digit(found[1])), text)
    return _JOINED_SCALE.sub(" ", plain_words(re.sub("(?i)^(mil)_", r"\1,", text)))


def _meanings(table: dict, words: str) -> list:
    """The values of `table` whose patterns occur in the words."""
    return [meaning for pattern, meaning in table.items() if _pattern(pattern).search(words)]


@lru_cache(maxsize=4096)
def stated(text: str) -> Statement:
    """What a header, a cell or a title says that figures measure."""
    words = _SIZE_CLASS.sub(" ", _normalised(text))
    # In "area in ha, production in 1000 tonnes", the thousands go with the tonnes.
    scaled = rf"(?:(?:{'|'.join(_SCALES)})\.? ?)?(?:{_OTHER_UNITS})"
    rest, other_units = _pattern(scaled).subn(" ", words)
    noun, kind, never, rate, amount = (
        bool(_pattern(pattern).search(words))
        for pattern in (_AREA_NOUNS, _AREA_KINDS, _NEVER_AREAS, _RATES, _AMOUNTS)
    )
    units = _meanings(_AREA_UNITS, rest) or ([] if other_units else _meanings(_FRACTIONS, rest)[:1])
    if never or (rate and not noun) or (not units and (other_units or (amount and not noun))):
        return Statement(
            text, names_area=noun and not never, is_other=True, has_unit=bool(other_units)
        )
    scale = max(_meanings(_SCALES, rest), default=1)
    if len(units) != 1:
        return Statement(text, None, scale if _BARE_SCALE.search(rest) else 1, noun or kind)
    if scale == 1 and _has_unknown_scale(rest):
        return Statement(text, names_area=True)
    name, size = units[0]
    return Statement(text, MEASURES[name], size, noun or kind, has_unit=True).times(scale)


def _has_unknown_scale(words: str) -> bool:
    """Whether an unknown word stands where a scale would, as in ``(WORD ha)``."""
    found = re.search(_BEFORE_UNIT, words) or re.search(_BEFORE_HECTARES, words)
    return bool(found and re.search(r"[^\W\d]", _pattern(_NO_SCALES).sub("", found[1])))


def word_before_unit(text: str) -> str:
    """The unknown word straight before a unit of area, or "". It may be a name or a scale."""
    found = re.search(rf"(?<!\w)([^\W\d]+|1?00)(?![a-zа-я]){_THEN_UNIT}", _normalised(text))
    return found[1] if found and not _pattern(_NO_SCALES).fullmatch(found[1]) else ""


@lru_cache(maxsize=4096)
def subject(text: str) -> str:
    """What is left without the words of measure: ``rice``, of ``RICE AREA (1000 ha)``."""
    words = _normalised(text)
    if _SIZE_CLASS.search(words):
        return words
    scales = _SCALES if stated(text).has_unit or stated(text).scale != 1 else ()
    measures = _OTHER_UNITS, *scales, *_AREA_UNITS, *_FRACTIONS
    for pattern in (*measures, _AREA_NOUNS, _AREA_KINDS, _RATES, _AMOUNTS):
        words = _pattern(pattern).sub(" ", words)
    words = " ".join(re.findall(r"[^\W_]+(?:\.\d+)*|[<>+]", words))
    return re.sub(rf"^(?:(?:{_LINKS})(?: |$))+|(?: (?:{_LINKS}))+$", "", words)


def names_a_rate(text: str) -> bool:
    """Whether it is a yield, a price, a density or an error, none of which adds up."""
    per_area = rf"(?:\w* ?/|per|por|pro|par|je) ?(?:{'|'.join(_AREA_UNITS)}|capita|head|cow)"
    return bool(
        _pattern(rf"{_RATES}|{per_area}|density|standard errors?|rse|cv").search(_normalised(text))
    )


def is_only_measure(text: str) -> bool:
    """Whether the text says what is measured and not of what: ``Area (ha)``."""
    return bool(stated(text)) and not subject(text)
