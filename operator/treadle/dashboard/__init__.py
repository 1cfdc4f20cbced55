"""The local web UI that `treadle dashboard` serves.

`server` starts the HTTP server, `routes` defines its JSON API, and `cache` keeps the Tasks in memory. Each
view has a module that builds its JSON. The page itself is in `static/`.
"""
