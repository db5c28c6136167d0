"""The methods' names as their articles print them."""

_TITLES = (
    *("NIDS", "PG-EXTRA", "ABC", "EXTRA", "DIGing", "Aug-DGM", "PUDA", "SONATA"),
    *("PG-ADMM", "IC-ADMM", "DLM", "D-ADMM", "PAD", "DGD", "Sign-DGD", "TriPD"),
    *("Prox-LEAD", "PMGT-SAGA", "DAPG", "MG-Skip", "Push-SONATA", "Push-Pull"),
    *("DATOS", "Network-DANE", "ESOM", "OPAPC", "LED", "K-GT"),
    *("BEER", "MoTEF", "GT-SARAH", "DEEPSTORM", "PMGT-LSVRG"),
)
_BY_NAME = {title.lower(): title for title in _TITLES} | {
    "dipgm": "D-iPGM",
    "exact-diffusion": "Exact diffusion",
    "relaxed-admm": "Relaxed ADMM",
    "choco": "CHOCO-SGD",
}


def title_of(label: str) -> str:
    """Any other label stays as it is."""
    return _BY_NAME.get(label, label)
