"""Solara's server, closed to every page but its own. Solara itself checks neither `Origin` nor `Host`."""

from urllib.parse import urlsplit

from solara.server.starlette import app as solara_app
from starlette.datastructures import Headers
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.websockets import WebSocketClose

_LOCAL = ["127.0.0.1", "localhost", "[::1]"]  # on any port, since an SSH tunnel may use another


class SameOrigin:
    """A browser names the page behind a request in `Origin`. Starlette's CORS middleware lets websockets through."""

    def __init__(self, inner: ASGIApp) -> None:
        self._inner = inner

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope) if scope["type"] != "lifespan" else Headers()
        origin, host = headers.get("origin"), headers.get("host", "")
        if origin is None or urlsplit(origin).netloc.lower() == host.lower():
            await self._inner(scope, receive, send)
        elif scope["type"] == "websocket":
            await WebSocketClose()(scope, receive, send)
        else:
            await PlainTextResponse("This dashboard answers only its own page.", 403)(scope, receive, send)


app = SameOrigin(TrustedHostMiddleware(solara_app, _LOCAL, www_redirect=False))
