"""What people call their columns and their statuses. Every such word is here."""

import re
import unicodedata

from .._data.units import time_unit

_LIFE = (
    "time|times|duration|life|lifetime|lifetimes|ttf|tte|futime|runtime|exit|hours|hrs|cycles|"
    "seconds|minutes|days|weeks|months|years|miles|mileage|km|distance"
)
_UNITS_OF_USE = "(cycles|hours|hrs|miles|days|weeks|months|revs)"
# Such a column may count something else, so it holds the times only if no other could.
COUNTED_USE = rf"(n|nb|no|nr|num|total){_UNITS_OF_USE}"
_USE = (
    rf"(kilo|mega|k|m){_UNITS_OF_USE}|{COUNTED_USE}|"
    r"(time|cycles|hours|days|miles)tofail(ure)?|kilomet(er|re)s|odometer|revolutions|revs|landings|"
    "actuations|operations|shots|hour|day|week|month|year|cycle|hr|yrs|wks|lifespan|longevity|"
    "uptime|tenure|(rfs|pfs|dfs|os|surv|[drs])time|follow ?up|laufzeit|lebensdauer|stunden"
)
_ANY = rf"({_LIFE}|{_USE}|age|t)"
_THINGS = (
    "units|items|parts|pieces|samples|specimens|devices|components|subjects|patients|obs|policies"
)
_COUNT = r"(number|no|num|nr|n|count|qty|quantity|total)( of)?"
_FAILED = r"(failures?|failed|fails?|deaths?|dead|died|events|claims|returns)"
_RUNNING = (
    r"((right )?censored|censorings|suspensions?|suspended|withdrawn|withdrawals|run ?outs?|"
    "unfailed|not failed|alive|survived|(still )?running|passed|pass|working|lost)"
)
_FLAG = r"( (flag|indicator|status|code|ind|y n|yes no))?"
_THING = (
    "unit|asset|engine|system|machine|sample|specimen|patient|subject|item|tag|part|component|"
    "device|vehicle|pump|equipment|serial"
)

# A column's name is of the first kind that it matches.
NAMES = {
    "entry": r"(late |delayed )?entry( time| age)?|(age|time) at entry|enter|entered|"
    r"(left )?truncation( time| age)?",
    "horizon": r"horizon|right truncation( time| age)?",
    "last good": rf"((last|previous|prior) (inspected|ok|good|seen (ok|working)|known good)|"
    rf"(previous|prior) inspection)( {_ANY})?|last inspection {_ANY}",
    "lower": rf"({_ANY} )?(lower|left)( bound| limit)?( {_ANY})?|({_ANY} )?from|lo|low|"
    rf"from {_ANY}|interval start|last inspection",
    "upper": rf"({_ANY} )?(upper|right)( bound| limit)?( {_ANY})?|({_ANY} )?to|hi|high|"
    rf"to {_ANY}|interval end|(first )?(found|seen) failed( at)?",
    "survivors": r"survivors|lx|l x|number alive|surviving",
    "exposure": r"(central )?exposures?( years)?|exposed to risk|person (years|time)|pyears|ex",
    "at risk": rf"({_COUNT} |units )?(at ?risk|risk|inspected|tested|on test|exposed|shipped|sold)|"
    r"population|sample size|fleet size|risk set|(units )?(in (service|the field|field)|remaining)",
    "cumulative": rf"(cum|cumul|cumulative|percent|percentage|pct|fraction) ({_COUNT} )?{_FAILED}",
    "failed count": rf"{_COUNT} {_FAILED}( units)?|(units {_FAILED})|{_FAILED} (count|units|qty)|"
    r"dx|d x",
    "running count": rf"{_COUNT} {_RUNNING}( units)?|units {_RUNNING}|"
    rf"{_RUNNING} (count|units|qty)",
    "failures": r"failures|fails|deaths|events|claims|returns",
    "weight": r"count|counts|n|weight|weights|quantity|qty|frequency|freq|number in state|pcs|"
    rf"anzahl|({_COUNT} )?({_THINGS})|unit count|case weights?",
    "censored": rf"(is |was )?{_RUNNING}{_FLAG}",
    "unclear": rf"(\w+ )?(cens|censor|censoring|censorship)( type)?{_FLAG}|cnsr|c",
    "event": rf"(is |has )?(event|failed|failure|fail|dead|death|died|observed)( observed)?{_FLAG}|"
    r"(\w+ )?status|e|delta|state|outcome|f s|f or s|state f or s",
    "cause": r"(failure |fail )?(mode|cause|reason|mechanism)( of \w+)?|(failure|event) type",
    "bounds": r"(start|stop|end|begin)( time| age)?|tstart|tstop",
    "other time": r"(.* )?(repair|down|lead|wait(ing)?|dwell|outage|labou?r|man) "
    r"(time|hours|duration)( .*)?|downtime|m?ttr|(time|minutes|hours|days) to repair",
    "stated time": rf"(warranty|term|design|rated|nominal|expected|target)( in| of)? ({_LIFE})|"
    rf"(.* )?({_LIFE}) per (hour|shift|day|week|month|year)|"
    r"(.* )?life expectancy( .*)?|length( in)? (km|miles)",
    "time": rf"(.* )?({_LIFE})( .*)?",
    "use": rf"(.* )?({_USE})( .*)?",
    "age": r"age( .*)?|x|t|t .*",
    "identity": rf"id|vin|nr|no|sn|s n|name|row|index|({_THING})( (id|no|nr|number|name|tag))?",
    "measurement": r"(.* )?(stress|temp|temperature|load|voltage|pressure|humidity|dose)( .*)?",
}
# A name that leaves no doubt, though dates in the table give other ages.
PLAIN_LIFE = (
    rf"((total|operating|op|run|running|service|failure|survival|test|engine|flight) )*{_ANY}"
    rf"( ({_LIFE}))?( (to|at|until|before) \w+| in service| on test|"
    r" since new| of operation| run| driven| flown)?"
)
# Beside ages and counts of deaths, these are the time lived at each age.
TIME_LIVED = (
    r"\b(of exposure|exposed|at risk)$|^(policy|life|person|patient|member|unit|vehicle) "
    r"(years|months|days|hours)\b"
)
MIDPOINT = r"\b(mid[ -]?(point|age|band)|age mid|middle|cent(re|er|ral age))\b"
BETWEEN_FAILURES = (
    r"^(?!.*\b(cum\w*|total)\b).*\b(tbf|gaps?|inter ?(arrival|failure)|(between|since (the )?"
    r"(last|previous|prior)) (fail\w*|repairs?|breakdowns?|events?|faults?))\b"
)
PLANNED = r"\b(scheduled|planned|prevent(at)?ive|upgraded?|no fault found|nff)\b"
# The greatest value of a column that may be part of a date, and no age.
CALENDAR = {"month": 12, "day": 31, "hour": 24}
# These are sought anywhere in the name of a column of dates.
START = (
    r"install|start|begin|began|commission|in service|service date|purchase|sale|sold|ship|deliver|"
    r"deploy|fitted|manufactur|built|birth|born|diagnos|enrol|from"
)
FAILURE = r"fail|death|died|claim|event"
END = (
    rf"{FAILURE}|end|stop|remov|replac|retire|return|finish|exit|out of service|last|censor|\bto\b"
)
# A column that nothing uses is named in a warning if its name holds one of these.
TELLING = {
    "count of units": ("weight", r"\b(count|counts|number|num|qty|quantity|total|units|cases)\b"),
    "bound": ("lower", r"\b(lower|upper|inspect\w*|interval|earliest|latest)\b"),
    "age at entry": (
        "entry",
        r"\b(entry|truncat\w*|age at (start|install\w*)|(start|initial) age)",
    ),
}
# Hours ahead of UTC. Names that several zones share, such as CST and IST, are left out.
ZONES = {
    "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2,
    "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6,
    "PST": -8, "PDT": -7,
}  # fmt: skip
MEASURED = (
    r"[km]?hz|rpm|°\s?[cfk]|deg ?[cf]|[cfkv%]|[kmg]?pa|[kp]si|bar|k?n|[mk][vagw]|g|lbs?|mm|cm"
)
# What a row of units below the header may hold, beside units of time and those just above.
UNITS = (
    r"(k|m|kilo|mega)?(cycles?|cyc|revs?)|km|mi|miles|m|µm|µs|in|kg|t|nm|n/mm2|[avwj]|pcs|units?|"
    r"count|#|\w+/\w+|[ymd]+([-./][ymd]+){2}|h+:mm(:ss)?"
)
# Under these names, F and C are not failed and censored.
NOT_STATUS = r"\b(units?|scale|temp\w*|deg\w*|grade|site|line|plant|supplier|lot|batch|size|sex)\b"
# Names that are a status only if their values are, since they are symbols of physics too.
SYMBOLS = {"e", "delta"}
# These are sought in the name of a count that may be of the same units at each age.
ALIVE = r"\b(alive|live|living|running|working|operating|unfailed|not failed|survival)\b"
DEATHS = rf"^(?!.*\b(percent\w*|pct|fraction)\b).*\b{_FAILED}$"
PASSED = r"\b(survived|pass|passed|ok|good)\b"

# The words of a Nevada chart.
SHIPPED = (
    r"(\w+ )?(ship\w*|sold|sales?|deliver\w*|produc(ed|tion)|built|install\w*|in service)( \w+)?"
)
AMOUNT = r"\b(units|quantity|qty|number|count|volume|size|shipments|sales|deliveries)\b"
PERIOD = r"\b(period|month|week|year|quarter|date|day)\b"
NOT_SHIPPED = (
    rf"^(\w+ )?{PERIOD}( of \w+)?$|return|claim|fail|surviv|remain|running|rate|percent|price|cost"
)
CHART_TOTAL = r"\b((sub)?totals?|sum|summe|gesamt|all|overall|average|mean|cumulative)\b"
CUMULATIVE_CHART = (
    rf"(?<!non )(?<!not )\b(cumulative|cumul|cum|accumulated) (\w+ ){{0,2}}{_FAILED}\b(?! rate)"
)
AROUND_PERIOD = r"^(return(s|ed)|claims|failures)( in)?[\s_:]+|[\s_]+(returns|claims|failures)$"
MONTHS = (
    "jan(uary?|v|vier)?|jän(ner)?|ene(ro)?", "feb(ruary?|rero)?|f[ée]v(r|rier)?",
    "mar(ch|s|zo)?|märz?|mrz", "apr(il)?|a[vb]r(il)?", "mayo?|mai", "jun(e|io?)?|juin",
    "jul(y|io?)?|juil(let)?", "aug(ust)?|ao[uû]t|ago(sto)?", "sep(t|tember|tembre|tiembre)?",
    "o[ck]t(ober|obre|ubre)?", "nov(ember|embre|iembre)?", "d[eé][cz](ember|embre)?|dic(iembre)?",
)  # fmt: skip

SUMMARY = (
    r"(grand |sub ?)?totals?|sum|summe|gesamt|average|avg|mean|median|min(imum)?|max(imum)?|"
    r"std? ?dev(iation)?|standard deviation|sd|count|overall|mt[tb]f|mittelwert|moyenne"
)

MISSING = {"", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", ".", "<na>"}
VAGUE = {"none", "-", "?", "unknown"}
YES, NO = {"1", "true", "t", "yes", "y"}, {"0", "false", "f", "no", "n"}
FOREIGN_YES = {"ja", "oui", "si", "sí", "wahr", "vrai"}
FOREIGN_NO = {"nein", "non", "falsch", "faux"}
TICKS = {"x", "✓", "✔", "√", "*"}
FAILED = {
    "f", "failed", "failure", "fail", "dead", "died", "death", "event", "exact", "observed",
    "broken", "deceased", "uncensored", "complete", "ng", "nok",
}  # fmt: skip
RUNNING = {
    "s", "c", "suspended", "suspension", "censored", "right censored", "running", "alive",
    "survived", "working", "right", "pass", "passed", "ok", "survivor", "runout", "run out",
    "unfailed", "not failed", "no failure", "still running", "in service", "operating", "active",
}  # fmt: skip
PASS_FAIL = {"p": 0, "f": 1}
LEFT, INTERVAL = {"left", "left censored"}, {"interval", "interval censored"}


def normal(name: object) -> str:
    """Without letter case, punctuation or a unit in brackets."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", str(name)))
    text = re.sub(r"^([ld])\(x\)$", r"\1x", text)  # A life table's l(x).
    text = re.sub(r"(?<=\S)\s*[(\[].*[)\]]", "", text).casefold()
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"^#\s*(?=of|fail|unit)", "number ", text)))


def bracketed(name: object) -> str:
    found = re.search(r"(?<=\S)\s*[(\[](.*)[)\]]", unicodedata.normalize("NFKC", str(name)))
    return found[1].strip().casefold() if found else ""


def kind_of(name: object) -> str | None:
    """What a column of this name usually holds."""
    text, unit = normal(str(name)[:200]), bracketed(str(name)[:200])
    kind = next((kind for kind, usual in NAMES.items() if re.fullmatch(usual, text)), None)
    if kind in (None, "weight", "age") and re.fullmatch(MEASURED, unit) and text != "age":
        return "measurement"
    timed = time_unit(unit) or re.fullmatch(_ANY, unit)
    return "use" if timed and (kind is None or text in ("n", "t")) else kind
