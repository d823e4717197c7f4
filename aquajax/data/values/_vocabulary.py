"""The words that headings and cells are matched against, in lower case and without accents."""

import re
import unicodedata

_WORD = re.compile(r"[^\W\d_]+|\d+(?:[.,]\d+)?")
# The hump of pH is none.
_CAMEL_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])(?!(?<=(?<![a-z])p)H(?![a-z]))")


def fold(text: str) -> str:
    """The text in lower case and without accents."""
    if text.isascii():
        return text.lower()
    decomposed = unicodedata.normalize("NFKD", text).casefold()
    return "".join(c for c in decomposed if unicodedata.category(c) != "Mn")


def split_words(text: str) -> list[str]:
    """The words and numbers of a text, folded: "meanWt_d7" gives mean, wt, d, 7."""
    return _WORD.findall(fold(_CAMEL_HUMP.sub(" ", text)).replace("n°", "no"))


def word_set(words: str) -> frozenset[str]:
    """The words of a text, folded."""
    return frozenset(fold(words).split())


POND = word_set("""pond ponds tank tanks cage cages pen pens raceway raceways hapa hapas aquarium
    aquaria basin pool mesocosm estanque tanque jaula piscina viveiro gaiola étang bassin bac
    teich becken merd kar kolam tambak keramba ao bể havuz kafes vasca vijver staw пруд садок
    бассейн 池塘 池号 网箱 บ่อ""")
# Labels that stand in for a pond, and that tell apart two uses of the same pond.
PLACE = word_set("farm site finca granja location")
CROP = word_set("batch lot lote cohort cycle crop ciclo siklus season trial experiment")
STRAIN = word_set("species strain")
BATCH = PLACE - {"location"} | CROP | STRAIN
GROUP = word_set("group groups grupo groupe gruppe unit")
REMARK = word_set("sex gender note notes remark remarks comment comments observer")
UNIT = word_set("unit units uom")
VARIABLE = word_set("variable parameter measure metric")
REPLICATE = word_set("""replicate replicates rep reps repl replica replication repetition repeat
    repetición repetição ulangan wiederholung tekerrür block bloque 重复""")
TREATMENT = word_set(
    "treatment treatments trt treat diet tratamiento tratamento traitement perlakuan"
)

WEIGHT = word_set("""weight weights wt wts wgt wght mass abw mbw bw bwt abwt awt peso poids masse
    masa massa gewicht vekt snittvekt vikt vægt berat bobot ağırlık waga вес масса 体重 重量
    น้ำหนัก""")
LENGTH = word_set("""length len lngt lgth lenght tlen flen
    tl fl sl longitud talla comprimento longueur länge lengde panjang
    длина 体长""")
BODY_PART = word_set("carapace shell mantle disc tail natural")
BIOMASS = word_set("biomass biomasa biomassa biomasse")
TOTAL = word_set("total tot totale sum bulk batch group combined")
SAMPLE = word_set("sample samples sampled weighed measured counted netted muestra amostra")
MEAN = word_set("""mean average avg ave av individual ind per medio média médio promedio moyen
    mittleres rata средний средняя 平均""")
COUNT = word_set("n count counts qty quantity pcs pieces anzahl antall cantidad jumlah")
NUMBER = word_set("number no nos num nr numero nombre")
FISH = word_set("""fish fishes animals individuals catfish tilapia salmon trout carp shrimp prawn
    fingerlings peces peixes poissons fische ikan рыбы""")

DATE = word_set(
    """date dates datetime dt timestamp created fecha data datum dato tanggal tarih дата
    日期"""
)
# Dates on which a row was written down, as against measured.
TYPED = word_set("""created creation updated update modified edited entered entry typed input
    uploaded upload exported export extracted submitted submission inserted synced sync
    printed imported approved deleted saved changed logged registered reported""")
AGE = word_set("age ages edad idade alter alder umur annuli rings winters yaş возраст 年龄")
# How a fish was aged, and other words that leave "age" the age at which it was measured.
AGED_BY = word_set("""otolith otoliths oto otol scale scales spine fin ray vertebra vertebral est
    estimated estimate final consensus agreed assigned true known fractional frac decimal dec
    biological bio adjusted adj class group cap capture catch read ring""")
ELAPSED = AGE | word_set("time t tiempo tempo temps zeit")
STOCKING = word_set("stocking stocked stock start started siembra tebar")
START = STOCKING - {"stock"} | word_set("""starting initial init opening begin beginning from first
    inicial inicio desde awal mulai fra von anfang début""")
END = word_set("""end ending ended final closing close to until finish finished last harvest
    harvested fin hasta akhir til slutt bis ende""")
DURATION = word_set("duration period interval")
SINCE = word_set(
    "since after from post elapsed culture rearing in on trial experiment hatch hatching"
)

FILLER = (
    MEAN
    | SAMPLE
    | FISH
    | NUMBER
    | word_set("""of the at de du del do id name code label body live wet fresh fork standard
    sampling weighing measurement observed observation recorded record utc local corporal
    muestreo""")
)
# Words that make a column something other than the fish's own size or the time of a record.
DERIVED = word_set("""gain gained growth increase increment change diff sd se sem std stdev dev
    error err var variance cv ci min max minimum maximum range lower upper initial final previous
    prev last target expected predicted fitted model log ln sqrt feed food ration gonad liver
    fillet dry gutted tare bucket container dead loss rate ratio adg sgr fcr percent pct class
    grade birth harvest end start stocking stocked opening closing deviation""")
OTHER_QUANTITY = word_set("""temp temperature oxygen do ph ammonia nitrate nitrite salinity
    turbidity secchi alkalinity rain rainfall area volume depth size density survival mortality
    deaths catch landings yield effort index cpue price cost""")
SUMMARY = word_set(
    "total totals subtotal sum average averages avg mean overall promedio gesamt summe"
)
STATISTIC = word_set("""sd se sem std stdev median min max minimum maximum cv n count fcr sgr adg
    survival gain""")

MISSING = word_set("""na n/a n.a. n.a nan nat null none nil nd n.d. n/d nr n.r. missing unknown <na>
    #n/a #na #div/0! #value! #ref! #num! #name? #null! #nv #n/d \\n s/d k.a.""") | {
    "no data",
    "not weighed",
    "not measured",
    "not recorded",
    "not sampled",
    "not available",
}
BELOW_DETECTION = word_set("bdl bld <dl <lod <loq <mdl <rl")
CUMULATIVE = word_set("cumulative cumul cum accumulated acumulado kumulatif ltd")
DITTO = word_set("""" '' “ ” 〃 -"- -//- ,, ditto -do- idem same""")

MONTHS = {
    name: number
    for number, names in enumerate(
        (
            "jan january ene enero janv janvier januar januari janeiro",
            "feb february febrero fév févr février februar februari fevereiro",
            "mar march marzo mars mär märz mrz maret março",
            "apr april abr abril avr avril",
            "may mayo mai maio mei",
            "jun june junio juin juni junho",
            "jul july julio juil juillet juli julho",
            "aug august ago agosto août agu agustus",
            "sep sept september septiembre septembre set setembro",
            "oct october octubre octobre okt oktober out outubro",
            "nov november noviembre novembre novembro",
            "dec december dic diciembre décembre dez dezember des desember dezembro",
        ),
        start=1,
    )
    for name in word_set(names)
}
DATE_FILLER = word_set("""mon tue tues wed thu thur thurs fri sat sun monday tuesday wednesday
    thursday friday saturday sunday st nd rd th of de 年 月 日""")
