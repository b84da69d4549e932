"""The browser dashboard, on Solara. It needs the `dashboard` extra."""
