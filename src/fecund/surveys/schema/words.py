"""What labels mean, in English, French, Spanish, Portuguese, Russian and Arabic.

A label is known only if all of it is: "married" says nothing about "no longer married". One that is known
in part can still rule meanings out, which is enough to tell whether it contradicts a standard code.
"""

import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

NEVER_MARRIED, MARRIED, FORMERLY_MARRIED = 0, 1, 2

_ARABIC_SPELLINGS = str.maketrans({"ى": "ي", "ة": "ه", "ـ": None})


def unaccented(text: str) -> str:
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(c for c in letters if not unicodedata.combining(c)).translate(_ARABIC_SPELLINGS)


@lru_cache(maxsize=4096)
def plain(label: str) -> str:
    """The words of a label, without case, accents, punctuation, or its code at either end.

    >>> plain("2. Mariée(e)"), plain("[1] Don't know"), plain("2nd of multiple")
    ('mariee', 'dont know', '2nd of multiple')
    """
    text = re.sub(r"\((e|a|o|s|ve|на|ла|ه)\)|/[aoe]\b|['’`]", "", unaccented(label))
    return re.sub(r"^\d+ (?=\D)|(?<=\D) \d+$", "", " ".join(re.findall(r"[^\W_]+", text)))


def _any(*words: str) -> re.Pattern[str]:
    return re.compile(unaccented("|".join(words)))


_ZERO = _any(r"none|no (births?|child|children)|childless|aucune?|ningun[oa]?|nenhuma?|нет детей|لا يوجد")
_NOT_APPLICABLE = _any(
    r"niu|(niu )?not in (the )?universe( niu)?|not applicable|inapplicable|n ?a|non applicable|sans objet",
    r"no aplica(ble)?|no corresponde|nao (se )?aplica(vel)?|не ?применимо|لا ينطبق",
)
_NONE = _any(
    _ZERO.pattern, _NOT_APPLICABLE.pattern, r"no more births|never (married|in union)|not consummated"
)
_NOT_KNOWN = _any(
    r"missing( values?| data)?|system missing|unknown|not (known|stated|ascertained|reported|recorded)",
    r"(do not|dont|does not|doesnt) (know|remember)|dk|nr|no (response|answer)|refused|inconsistent",
    r"flagged( cases?)?|undetermined|skipped|not asked",
    r"manquante?s?|ne sait pas|nsp|inconnue?|non (reponse|declaree?)",
    r"pas de reponse|incoherente?|no (sabe|responde|informa|especificado)|ns|nd|desconocid[oa]|ignorad[oa]",
    r"sin (informacion|datos?|respuesta)|faltante|omitido|perdido|inconsistente|nao (sabe|respondeu)",
    r"desconhecid[oa]|sem (informacao|resposta)|em falta|не знает|не знаю|нз|нет (ответа|данных)",
    r"неизвестно|пропущено|لا (اعرف|تعرف|يعرف)|غير (معروف|مبين|محدد)|مفقودة?",
)
_SEVERAL_NOT_KNOWN = re.compile(rf"(({_NOT_KNOWN.pattern})( or| ou| o)?( |$))+")
_COMPLETED = _any("completed?|complétée?|remplie?|complet[ao]|completad[ao]|заполнен|مكتملة?")
_NEGATION = _any("not|no|non|pas|sin|sem|não|не|غير|لا|لم")
_INCLUDES = r"(?:incl|excl|y compris)"
# In brackets, which a label that was cut short may leave open, or from a word such as "including" on.
_REMARK = re.compile(rf"\[[^\]]*\]?|\([^)]*\)?|(?<=\W){_INCLUDES}.*", re.IGNORECASE)
_LONGEST_PHRASE = 7


def without_remarks(label: str) -> str:
    """
    >>> without_remarks("never in union  [includes: married gauna not performed]")
    'never in union'
    """
    return plain(_REMARK.sub(" ", label)) or plain(label)


def means_zero(label: str) -> bool:
    return bool(_ZERO.fullmatch(plain(label)))


def means_completed(label: str) -> bool:
    """Whether the result of an interview is that it was completed, and not just in part."""
    return bool(_COMPLETED.fullmatch(plain(label)))


def means_none(label: str) -> bool:
    return bool(_NONE.fullmatch(plain(label)))


def means_not_applicable(label: str) -> bool:
    return any(_NOT_APPLICABLE.fullmatch(text) for text in (plain(label), without_remarks(label)))


def means_not_known(label: str) -> bool:
    return any(_SEVERAL_NOT_KNOWN.fullmatch(text) for text in (plain(label), without_remarks(label)))


@dataclass(frozen=True)
class Vocabulary:
    """The words for one kind of answer, such as sexes.

    ``read`` is given all of a column's plain labels, as one can decide what another means. ``hints`` are
    words that narrow down a label wherever they stand in it. The first that is found decides.
    """

    holds: str
    choices: str
    read: Callable[[Collection[str]], Mapping[str, float]]
    meanings: frozenset[float] = frozenset({0, 1})
    hints: Mapping[re.Pattern[str], frozenset[float]] = field(default_factory=dict)

    def certain(self, labels: Collection[str]) -> dict[str, float]:
        """The meaning of each label that is known in full, or in full but for a harmless remark."""
        texts = {label: plain(label) for label in labels}
        known = self.read(set(texts.values()))
        for label in labels:
            if texts[label] not in known and all(map(self._is_harmless, _REMARK.findall(label))):
                texts[label] = without_remarks(label)
        known = self.read(set(texts.values()))
        return {label: known[text] for label, text in texts.items() if text in known}

    def possible(self, label: str) -> frozenset[float]:
        """The meanings that a label leaves open: all of them, if none of its words is known.

        >>> sorted(MARITAL_STATUS.possible("not in union")) == [NEVER_MARRIED, FORMERLY_MARRIED]
        True
        """
        text = without_remarks(label)
        for hint, meanings in self.hints.items():
            if hint.search(text):
                return meanings
        named, other_words = self._known_phrases(text.split())
        if not named:
            return self.meanings
        if any(_NEGATION.fullmatch(word) for word in other_words):
            return self.meanings - named
        return named

    def _known_phrases(self, words: list[str]) -> tuple[frozenset[float], list[str]]:
        """The meanings of the phrases among these words, longest first, and the words left over."""
        named, other_words = set(), []
        while words:
            for length in range(min(len(words), _LONGEST_PHRASE), 0, -1):
                phrase = " ".join(words[:length])
                if len(phrase) > 1 and (known := self.read([phrase])):
                    named.add(known[phrase])
                    break
            else:
                other_words.append(words[0])
            words = words[length:]
        return frozenset(named), other_words

    def _is_harmless(self, remark: str) -> bool:
        """Whether a remark leaves its label's meaning alone, which "(not now)" after "married" does not."""
        text = plain(remark)
        if re.match(_INCLUDES, text):
            return True
        is_negative = any(_NEGATION.fullmatch(word) for word in text.split())
        return not is_negative and self.possible(text) == self.meanings


def _matching(patterns: Mapping[re.Pattern[str], float]) -> Callable[[Collection[str]], dict[str, float]]:
    def read(labels: Collection[str]) -> dict[str, float]:
        return {text: n for text in labels for pattern, n in patterns.items() if pattern.fullmatch(text)}

    return read


_FEMALE = (
    "female|girl|daughter|woman|fem|féminine?|fille|femme|femelle|mujer|femenin[oa]|niña|hija|hembra|"
    "feminin[oa]|mulher|menina|filha|rapariga|fêmea|женский|жен|женщина|девочка|дочь|أنثى|بنت"
)
_MALE = (
    "male|boy|son|man|masc|masculin[eoa]?|garçon|homme|fils|hombre|varón|niño|hijo|macho|homem|menino|"
    "filho|rapaz|мужской|муж|мужчина|мальчик|сын|ذكر|ولد"
)
_CHILD = "child|baby|infant|birth|enfant|sex[eo]?|пол"
_SEX_WORDS = _matching(
    {_any(rf"(({_CHILD}) )?({w})s?( ({w}|{_CHILD}))?"): n for n, w in enumerate([_FEMALE, _MALE])}
)
# Initials come in pairs, male first. M is male beside F, but mujer or mulher beside H or V.
_INITIALS = ["mf", "hm", "hf", "gf", "bg", "vm", "vh", "мж", "мд"]


def _read_sexes(labels: Collection[str]) -> dict[str, float]:
    words = _SEX_WORDS(labels)
    letters = {text for text in labels if len(text) == 1 and text in "".join(_INITIALS)}
    pairs = [{pair[0]: 1.0, pair[1]: 0.0} for pair in _INITIALS if letters <= set(pair)]
    pairs = [p for p in pairs if words and all(p.get(w[0]) == n for w, n in words.items())] or pairs
    agreed = {letter for letter in letters if len({pair[letter] for pair in pairs}) == 1}
    return words | {letter: pairs[0][letter] for letter in agreed}


# Each phrase becomes a capital, longer phrases first, and the capitals then say what the label means.
_MARITAL_PHRASES = {
    # NFHS counts a bride who has not yet joined her husband (gauna) as never married.
    "S": "(married )?(but )?gauna not (performed|done)|unconsummated marriage|marriage not consummated|"
    "single|célibataire|soltera|solteira|عزباء|آنسة|لم تتزوج( قط| أبدا)?|لم يسبق لها الزواج",
    "F": "married but separated|not living together|ne vi(t|vent|vant) (pas|plus) ensemble|no viven? juntos|"
    "não vivem? juntos|widow(ed|er)?|divorced|separated|deserted( by spouse)?|annulled|veuve|veuf|divorcée?|"
    "séparée?|en rupture d ?union|viud[ao]|viúv[ao]|divorciad[ao]|separad[ao]|desquitada|вдова|вдовец|"
    "разведена|в разводе|разошлась|разошлись|أرملة|مطلقة|منفصلة",
    "N": "never|jamais|nunca|никогда не",
    # The past tense too: "was married" is not "married".
    "X": "formerly|former|previously|no longer|earlier|before|once|ex|used to( be)?|in the past|was|were|"
    "((has|have|had) )?been|anciennement|précédemment|auparavant|antérieurement|autrefois|était|(a )?été|"
    "anteriormente|previamente|antes|estuvo|estaba|fue|(ha )?estado(?= casad| unid| en union)|esteve|estava|"
    "foi|ранее|раньше|была|состояла|سابقا|سبق لها|كانت",
    "XU": "cohabited|lived (together|with (a )?(partner|man))|"
    "(a )?vécu (ensemble|avec un (homme|partenaire)|maritalement)",
    "U": "married|(in )?(a |consensual |free )?union( libre| de hecho)?|cohabit(ing|ation)|"
    "liv(ing|es) (together|with (a )?(partner|man))|mariée?|concubinage|"
    "vi(t|vent|vant) (ensemble|avec un (homme|partenaire)|maritalement)|casad[ao]|unid[ao]|"
    "convivi(ente|endo)|convive|união( de facto| estável| consensual| marital)?|"
    "viv(e|en|em|iendo|endo) (junt[oa]s?|con un hombre|com um homem|maritalmente)|замужем|"
    "в (гражданском |официальном |неофициальном )?(браке|союзе)|متزوجة|الزواج",
    "": "currently|now|yes|or|and|nor|actuellement|oui|ou|et|ni|en|actualmente|sí|o|y|"
    "atualmente|sim|em|e|nem|да|или|и|состоит|в настоящее время|حاليا",
}
_MARITAL_SIGNS = {
    sign: re.compile(rf"\b({unaccented(phrases)})\b") for sign, phrases in _MARITAL_PHRASES.items()
}
_MARITAL_FORMS = {
    "(S|N(X*U)+)+": NEVER_MARRIED,
    "U+": MARRIED,
    "(F|X+U+)+|U+X+": FORMERLY_MARRIED,
}
_MARITAL_HINTS = {
    _MARITAL_SIGNS["N"]: frozenset({NEVER_MARRIED}),
    _any(r"\b(not yet|yet to|pas encore|(aún|todavía) no|ainda não)\b"): frozenset({NEVER_MARRIED}),
    _any(r"\b(un ?married|незамужем)\b", r"^(no|non|não|нет)$"): frozenset({NEVER_MARRIED, FORMERLY_MARRIED}),
    _any(r"\b(ever|déjà|alguna vez|alguma vez|когда либо)\b"): frozenset({MARRIED, FORMERLY_MARRIED}),
}


def _read_marital(labels: Collection[str]) -> dict[str, float]:
    found: dict[str, float] = {}
    for label in labels:
        signs = label
        for sign, phrases in _MARITAL_SIGNS.items():
            signs = phrases.sub(sign, signs)
        signs = signs.replace(" ", "")
        for form, state in _MARITAL_FORMS.items():
            if re.fullmatch(form, signs):
                found[label] = state
    # Beside "married" alone, "unmarried" takes in the widows too.
    if "unmarried" in labels and FORMERLY_MARRIED in found.values():
        found["unmarried"] = NEVER_MARRIED
    return found


_YES, _NO = "yes|y|true|oui|sí|sim|да|نعم", "no|n|false|non|não|нет|لا"
_MULTIPLE = (
    "multiples?|twins?|triplets?|jumeaux?|jumelles?|gemel[oa]s?|gemelar|melliz[oa]s?|gême[oa]s?|"
    "múltipl[oa]s?|многоплодные|близнецы|двойня|توأم|توائم|متعددة?"
)
_SINGLE = "single(ton)?|simples?|unique|únic[oa]|sencillo|одноплодные|один|مفردة?|فردية?"
_BIRTH = "( (of|or|a|birth|births|naissances?|de|du|dune?|des|nacimiento|parto|nascimento|роды|из|ولادة))*"
_FIRST = "(1(st|er|ere|re|ro|o|a)?|first|premiere?|primer[oa]?|primeir[oa])"
_LATER = (
    r"([2-9](nd|rd|th|e|eme|do|er|ro|to|o|a)?|second|third|fourth|fifth|deuxième|troisième|segund[oa]|"
    "tercer[oa]?|terceir[oa])"
)


def _birth_phrase(words: str) -> re.Pattern[str]:
    return _any(rf"((naissances?|nacimiento|parto|nascimento|ولادة) )?({words}){_BIRTH}")


SEX = Vocabulary("sexes", "male or female", _read_sexes)
MARITAL_STATUS = Vocabulary(
    "marital states",
    "never married, married, widowed, divorced or separated",
    _read_marital,
    frozenset({NEVER_MARRIED, MARRIED, FORMERLY_MARRIED}),
    _MARITAL_HINTS,
)
# 1 if the child may belong to the delivery before it.
LATER_TWIN = Vocabulary(
    "single and multiple births",
    "single or multiple",
    _matching(
        {
            _birth_phrase(rf"{_SINGLE}|{_NO}|{_FIRST}{_BIRTH} ({_MULTIPLE})"): 0,
            _birth_phrase(rf"{_YES}|({_LATER}{_BIRTH} |twin or )?({_MULTIPLE})"): 1,
        }
    ),
)
ALIVE = Vocabulary(
    "whether each child is alive",
    "alive or dead",
    _matching(
        {
            _any(_YES, "(still )?alive|living|vivante?|en vie|viv[oa]|жива?|حي|على قيد الحياة"): 1,
            _any(_NO, "dead|died|deceased|décédée?|mort[eoa]?|muert[oa]|fal+ecid[oa]|умер(ла)?|متوفى|ميت"): 0,
        }
    ),
)
_NO_LIVE_BIRTH = (
    "(no|not a) live birth|still ?(birth|born)|born dead|miscarriage|(induced |spontaneous )?abortion|"
    "ectopic( pregnancy)?|current(ly)? pregnan(cy|t)|(pregnancy |fetal )?loss|terminat(ed|ion)|mort ?née?|"
    "fausse couche|avortement( provoqué| spontané)?|mortinato|naci(do|ó) muerto|pérdida|"
    "aborto( inducido| espont[aá]neo| induzido| provocado)?|nado morto|natimorto|nas(cido|ceu) morto|"
    "мертворождение|выкидыш|(искусственный )?аборт|إجهاض|إسقاط|(مولود|ولادة) ميتة?"
)
_LIVE_BIRTH = (
    "live ?(birth|born)s?|born alive|live|alive|naissance vivante|née? vivante?|naci(d[oa]|ó) viv[oa]|"
    "(nascid[oa]|nasceu|nado) viv[oa]|живорождение|родился живым|(مولود|ولادة) حية?"
)
LIVE_BIRTH = Vocabulary(
    "outcomes of pregnancies",
    "live birth or no live birth",
    _matching({_any(_LIVE_BIRTH): 1, _any(rf"(({_NO_LIVE_BIRTH})( or)?( |$))+"): 0}),
)
_EVER_MARRIED = (
    "(ever married|non célibataires?|déjà mariées|alguna vez (casadas|unidas)|alguma vez casadas|"
    "когда либо состоявшие в браке|سبق لهن الزواج)"
)
_ALL_WOMEN = (
    "all wom[ae]n|toutes (les )?femmes|todas (las |as )?(mujeres|mulheres)|все женщины|(كل|جميع) النساء"
)
_SAMPLE = r"((sample|wom[ae]n|only|échantillon|femmes|muestra|mujeres|amostra|mulheres|женщины|de|of)\b| )*"
EVER_MARRIED_SAMPLE = Vocabulary(
    "the kind of sample",
    "all women or ever married",
    _matching(
        {
            _any(_NO, rf"{_SAMPLE}({_ALL_WOMEN}){_SAMPLE}"): 0,
            _any(_YES, rf"{_SAMPLE}{_EVER_MARRIED}{_SAMPLE}"): 1,
        }
    ),
)
