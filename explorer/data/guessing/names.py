"""What a column's name says of it. A pattern is matched against the name's words, in lower case and without a unit."""

import re


def words(header: str) -> str:
    """The name "sample id" for each of SampleID, sample_id and Sample.ID (lab)."""
    bare = re.sub(r"[(\[].*", "", header[:200]) or header[:200]
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare))).lower()


def is_named(pattern: str, header: str) -> bool:
    """Whether all the words of `header` match one of this module's patterns."""
    return re.fullmatch(pattern, words(header)) is not None


def _with(alternatives: str) -> str:
    """A pattern for names that have one of these among their words."""
    return rf"(?:.* )?(?:{alternatives})(?: .*)?"


def _ending(alternatives: str) -> str:
    return rf"(?:.* )?(?:{alternatives})"


_UNITS = "us|ms|s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?|months?|years?"
_NUMBER = "(?: (?:no|nr|num|number))?"

UNNAMED = r"column \d+|unnamed \d+"
INDEX = rf"unnamed \d+|index|idx|level 0|index level 0|rownames?|(?:row|record|rec|line|obs|serial|s){_NUMBER}|no|nr|"
IDENTIFIER = _ending("ids?|uuid|key|code|no|nr|fips|zip|postcode|barcode") + (
    r"|id .*|(?:u?subj|subject|patient|pat|object|event|station|site|sample|record|ev|pt|f|u|p|geo)id"
    rf"|(?:sample|patient|subject|participant|station|site|serial|batch|run|trial|replicate|rep){_NUMBER}"
)

TIME = rf"t(?: (?:{_UNITS}))?|ts|tid|yr|yyyy|yearmonth|yearweek|yyyymm(?:dd)?|" + _with(
    "time|timestamp|datetime|date[a-z]{0,3}|years?|datum|jahr|zeit|fecha|année|año|elapsed|epoch|m?jd|[a-z]+time"
)
LESSER_TIME = (
    rf"(?:(?:study|visit|epi|iso|mmwr|calendar|fiscal) ?)?"
    rf"(?:second|sec|minute|hour|day|week|month|quarter|step)s?{_NUMBER}"
    r"|(?:week|month|quarter|period) (?:end|start|begin)\w*|period|age|doy|millis|frame|generation|visit|season"
)
OTHER_TIME = _with("updated?|modified|revised|published|retrieved|realtime|birth|dob|as of|end|stop|response|reaction")
DATE = _with("date[a-z]{0,3}|datetime|datum|fecha")
EPOCH = "t|ts|time|" + _with("timestamp|datetime|date|unix|unixtime|epoch|utc")
YEAR = r"(?:(?:iso|mmwr|epi|calendar|fiscal|report|current mmwr) ?)?(?:year|yr|yy|yyyy)|jahr|année|año"
PARTS = {
    "quarter": rf"(?:quarter|qtr|q|quartal|trimestre){_NUMBER}",
    "month": rf"(?:month|mon?|mnth|mm|monat|mois|mes){_NUMBER}|month name",
    "week": rf"(?:(?:iso|mmwr|epi|calendar) ?)?(?:week|wk|ww|kw|woche|semaine|semana){_NUMBER}|week of year",
    "day": rf"(?:day|dd|dy|da|doy|tag|jour|dia|día){_NUMBER}|day of (?:the )?(?:year|month)|julian day|yday",
    "hour": "hour|hr|hh|stunde",
    "minute": "minute|min|mn|mi|mm",
    "second": "second|sec|ss",
}
WEEK = _with("(?:iso|epi|year|mmwr)?weeks?|wk|kw|woche|yyyyww")
CDC_WEEK = _with("mmwr ?(?:week|year)?|epi ?week|cdc")
QUARTER = _with("quarter|qtr|yearq|yq|yyyyq")
LARGEST_PART = {"quarter": 4, "month": 12, "week": 53, "day": 366, "hour": 24, "minute": 60, "second": 61}
CALENDAR = rf"{YEAR}|weekday|wday|dow|day of (?:the )?week|season|date[a-z]{{0,3}}|timestamp|datetime"

SERIES = (
    r"(?:series|trial|recording|subject|subj|usubj|patient|participant|individual|animal|station|site|replicate)"
    r"(?: ?(?:id|no|nr|number|name|code))?|id"
)
GROUPING = _with("country|region|state|geo|location|entity|area|city|sensor|device|ticker|symbol|plot|tree|chick|unit")
MARK = "(?:event )?(?:type|kind|mark|category|class)|neuron|channel"

EVENT_ID = "(?:event|incident|accident|crash|order|transaction|call|case) ?(?:id|no|number)"

PLACE = _with("lat|latitude|lon|long|lng|longitude|easting|northing|utm[xyen]?")
HEIGHT = "elevation|elev|altitude|alt"
MAGNITUDE = "mag|magnitude|mw|ml|mb"
OF_AN_EVENT = _with("mag|magnitude|mw|ml|mb|depth|stations|nst|gap|dmin|rms")
ERROR = _with("sd|se|sem|std|stdev|stderr|err|errors?|unc|uncertainty|sigma|lower|upper|ci|magerr")
FLAG = _with("flags?|qc|qa|quality|status|cd|evid|mdv|cmt|cens|blq")
COVARIATE = "age|sex|gender|wt|wgt|bw|dose|amt|group|arm|treatment|trt|diet|visit|exposure|offset|trials|" + _with(
    "population|pop|denominator|baseline|providers|specimens|nobs|ndays"
)
VALUE = "y|dv|aval|close|obs value|" + _ending("value|conc|concentration|result|response|reading|measurement")

AVERAGE = _ending("mean|average|avg|median")

COUNTED_THING = _with(
    "cnt|counts?|cases|deaths|births|admissions|visits|visitors|events|calls|arrivals|accidents|crashes|incidents|rentals"
    "|trips|orders|infections|hospitali[sz]ations|positives|confirmed|killed|injured|fatalities|spikes|fälle|casos"
)
COUNT = rf"n|freq|(?:n|num|number|no of|nb|anzahl) .*|{COUNTED_THING}"  # The first may be the size of a sample.
CUMULATIVE = _with("cum|cumul|cumulative|cumsum|to date")
MEASURE = _with(
    "rates?|ratio|per|percent|percentage|pct|mean|average|avg|median|index|price|level|score|temp|temperature|t(?:min|max)"
    "|pressure|humidity|speed|wind|flow|discharge|volume|height|weight|mass|length|depth|rain|rainfall|precip|prcp"
    "|precipitation|snow|degrees|celsius|dollars|euros|hours|minutes|seconds|days|years|met(?:er|re)s|miles|inches"
    "|tonnes|tons|volts|watts|lux|mm|cm|kg|ppm|conc|concentration|reading|signal|ozone"
)
PLURAL = _ending("[a-z]{2,}[^sui ]s")
