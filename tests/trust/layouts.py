"""Writes a hierarchy as each validator keeps it."""

from vectors import lab

NOTIFY = "rrdp.example/a/b/notification.xml"
# Where each validator keeps the anchor, the anchor's publication point and those below.
LAYOUTS = {
    "rsync mirror": ("{path}", "{path}", "{path}"),
    "rpki-client": ("ta/ta/ta.cer", "{path}", "{path}"),
    "rpki-client home": ("cache/ta/ta/ta.cer", "cache/{path}", "cache/{path}"),
    "rpkiviews": ("data/ta/other-name/ta.cer", "data/{path}", "data/{path}"),
    "routinator dump": ("ta/https/rpki.example/0123abcd.cer", "store/rsync/{path}", "store/rrdp.example/{path}"),
    "routinator live": ("rsync/{path}", "rsync/{path}", "rsync/{path}"),
    "FORT 1.5": ("{path}", "0A1B2C3D/{path}", "ffffffff/{path}"),
    "FORT 1.6": ("ta.tal/https/rpki.example/ta.cer", "ta.tal/rsync/{path}", f"ta.tal/rrdp/{NOTIFY}/{{path}}"),
    "FORT 1.6, odd notification": (
        "ta.tal/rsync/{path}",
        "ta.tal/rrdp/r.example/n/{path}",
        "ta.tal/rrdp/r.example:8443/v1.0/n.xml/{path}",
    ),
}


def write_cache(folder, layout, anchor, files=None):
    of_anchor, upper, lower = LAYOUTS[layout]
    for uri, der in (files or anchor.files()).items():
        is_lower = "/" in uri.removeprefix(anchor.repository)
        place = of_anchor if uri == anchor.uri else lower if is_lower else upper
        lab.write(folder / place.format(path=uri.removeprefix("rsync://")), der)
    return folder
